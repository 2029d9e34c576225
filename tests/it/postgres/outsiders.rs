//! A pooler between us and the server. It runs with `--ignored`.

use std::net::{TcpListener, TcpStream};
use std::process::Command;

use rowwatch::Error;

use crate::jobs::job;
use crate::journal::{append, types};
use crate::support::cluster::Cluster;
use crate::support::process::Process;
use crate::support::site::{Site, eventually};

#[test]
#[ignore = "needs PgBouncer"]
fn everything_works_behind_pgbouncer_in_transaction_mode() {
    let (cluster, port) = (
        Cluster::new("fsync = off"),
        TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port(),
    );
    let site = Site::new(|_| {
        (
            format!("postgres://postgres@127.0.0.1:{port}/postgres"),
            None,
        )
    });
    let settings = format!(
        "[databases]\npostgres = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\n\
         unix_socket_dir =\nauth_type = any\npool_mode = transaction\ndefault_pool_size = 3\nserver_round_robin = 1\n",
        cluster.port
    );
    cluster.append("pgbouncer.ini", &settings);
    let program = ["/usr/sbin/pgbouncer"]
        .into_iter()
        .find(|it| std::path::Path::new(it).exists());
    let mut pooler: Command = cluster.as_owner(program.unwrap_or("pgbouncer").as_ref());
    let _pooler = Process::start(pooler.arg("data/pgbouncer.ini"));
    eventually(|| TcpStream::connect(("127.0.0.1", port)).is_ok());

    site.sql("CREATE TABLE t (a INT)");
    site.run("track", &[]);
    let produce = || {
        let (desk, journal) = (site.desk(), site.journal());
        (0..25).for_each(|_| _ = (desk.add(job("a")), append(&journal, "a")));
    };
    std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(produce)));
    site.run(
        "jobs work",
        &["q", "--until-empty", "--concurrency", "4", "--", "true"],
    );
    assert_eq!(site.json("status", &[])[0]["queues"][0]["completed"], 100);

    let mut stream = site.journal().durable_stream("s", []).unwrap();
    assert_eq!(types(&stream.recv().unwrap()), "a");
    for _ in 0..5 {
        assert!(matches!(
            site.journal().durable_stream("s", []),
            Err(Error::NameInUse { .. })
        ));
    }
    assert_eq!(
        site.select(
            "SELECT count(backend_xmin) FROM pg_stat_activity WHERE state = 'idle in transaction'"
        ),
        "0"
    );
    drop(stream);
    assert!(site.journal().durable_stream("s", []).is_ok());

    // More names than the pooler has sessions outlast the server's timeouts, and are let go singly.
    site.sql(
        "ALTER DATABASE postgres SET idle_in_transaction_session_timeout = '1s';
         DO $$ BEGIN ALTER DATABASE postgres SET transaction_timeout = '1s';
         EXCEPTION WHEN undefined_object THEN END $$",
    );
    let mut admin = crate::support::cluster::connect(&cluster.url());
    let others =
        "FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid != pg_backend_pid()";
    admin
        .batch_execute(&format!("SELECT pg_terminate_backend(pid) {others}"))
        .unwrap();
    eventually(|| super::select(&mut admin, &format!("SELECT count(*) {others}")) == "0");
    let journal = site.journal();
    let mut held =
        Vec::from_iter((0..8).map(|it| journal.durable_stream(&it.to_string(), []).unwrap()));
    let is_old = format!("SELECT count(*) {others} AND xact_start < now() - interval '1.5 s'");
    eventually(|| super::select(&mut admin, &is_old) == "1");
    held.pop();
    let is_free = |name| site.journal().durable_stream(name, []).is_ok();
    assert_eq!([is_free("7"), is_free("6")], [true, false]);
    drop(held);
    let locks = "SELECT count(*) FROM pg_locks WHERE locktype = 'advisory'";
    assert_eq!(super::select(&mut admin, locks), "0");

    // The pooler closes the session of a holder that has died, so no lock stays behind in its pool.
    let holder = Process::start(&mut site.command("tail", &["--cursor", "killed"]));
    holder.line();
    drop(holder);
    eventually(|| super::select(&mut admin, locks) == "0");
    admin
        .batch_execute("ALTER DATABASE postgres RESET ALL")
        .unwrap();
    site.sql("INSERT INTO t VALUES (1)");
    assert_eq!(
        site.run("tail", &["--cursor", "c", "--no-follow"])
            .lines()
            .count(),
        101
    );
}
