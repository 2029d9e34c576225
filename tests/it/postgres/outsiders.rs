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
    site.sql("INSERT INTO t VALUES (1)");
    assert_eq!(
        site.run("tail", &["--cursor", "c", "--no-follow"])
            .lines()
            .count(),
        101
    );
}
