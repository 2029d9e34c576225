//! URLs, the pool, TLS, and async runtimes.

use std::time::Duration;

use rowwatch::Error;
#[cfg(all(feature = "jobs", feature = "journal"))]
use rowwatch::jobs::Jobs;
#[cfg(feature = "journal")]
use rowwatch::journal::{Journal, Query};
use rowwatch::store::{Postgres, Store};

use super::select;
#[cfg(feature = "journal")]
use crate::journal::{all, append, event, types};
#[cfg(feature = "journal")]
use crate::support::PATIENCE;
use crate::support::certificates::Authority;
use crate::support::cluster::{self, Cluster};
use crate::support::site::Site;

#[test]
fn a_missing_database_is_created_only_on_request_and_for_a_plain_name() {
    let name = format!("rowwatch_new_{:08x}", fastrand::u32(..));
    let url = |name: &str| cluster::with_database(&cluster::shared(), name);
    let create = |name: &str| {
        Postgres::builder()
            .create_database(true)
            .connect(&url(name))
    };
    assert!(
        Postgres::connect(&url(&name))
            .unwrap_err()
            .to_string()
            .contains("does not exist")
    );
    assert!(matches!(
        create("a%22;--"),
        Err(Error::InvalidArgument { .. })
    ));
    std::thread::scope(|scope| {
        (0..3).for_each(|_| _ = scope.spawn(|| Store::open(&create(&name).unwrap()).unwrap()))
    });
    cluster::connect(&cluster::shared())
        .batch_execute(&format!("DROP DATABASE {name} (FORCE)"))
        .unwrap();
}

#[cfg(feature = "journal")]
#[test]
fn stores_in_two_schemas_keep_apart() {
    let site = Site::postgres();
    site.sql("CREATE SCHEMA a; CREATE SCHEMA b; CREATE TABLE t (id INT PRIMARY KEY)");
    let [a, b] = ["a", "b"].map(|it| {
        Journal::open(
            &Postgres::connect(
                &format!("{}&options=-csearch_path%3D{it}", site.address).replace("?&", "?"),
            )
            .unwrap(),
        )
        .unwrap()
    });
    let _same_name = [&a, &b].map(|it| it.durable_stream("s", []).unwrap());
    a.track("public.t").unwrap();
    site.sql("INSERT INTO t VALUES (1)");
    assert_eq!(
        [&a, &b].map(|it| types(&all(it, Query::all()))),
        ["public.t.insert", ""]
    );
}

#[test]
fn the_pool_keeps_to_its_settings() {
    let site = Site::postgres();
    let builder = Postgres::builder()
        .max_connections(1)
        .acquire_timeout(Duration::from_millis(20));
    let store = Store::open(
        &builder
            .health_check_after(Duration::ZERO)
            .connect(&site.address)
            .unwrap(),
    )
    .unwrap();
    let waited =
        store.write(|_| std::thread::scope(|scope| scope.spawn(|| store.status()).join().unwrap()));
    assert!(matches!(waited, Err(Error::Timeout { .. })));
    let pool = store.status().unwrap().pool;
    assert_eq!(
        (pool.max, pool.idle, pool.timeouts, pool.replaced),
        (1, 1, 1, 0)
    );

    let short_lived = Store::open(
        &Postgres::builder()
            .max_lifetime(Duration::ZERO)
            .connect(&site.address)
            .unwrap(),
    )
    .unwrap();
    let backend = || {
        short_lived
            .write(|tx| Ok::<_, Error>(select(tx.postgres()?, "SELECT pg_backend_pid()")))
            .unwrap()
    };
    assert_ne!(backend(), backend());
}

#[cfg(feature = "journal")]
#[test]
fn notifications_wake_readers_and_the_poll_is_their_net() {
    let site = Site::postgres();
    for poll_interval in [Duration::MAX, Duration::ZERO] {
        let journal = Journal::open(
            &Postgres::builder()
                .poll_interval(poll_interval)
                .connect(&site.address)
                .unwrap(),
        )
        .unwrap();
        let consumer = journal.consumer("c").start(|_| Ok(())).unwrap();
        assert!((0..3).all(|_| {
            consumer
                .wait_for(append(&site.journal(), "a"), PATIENCE)
                .unwrap()
        }));
        site.sql("ALTER TABLE rowwatch_events DISABLE TRIGGER notify");
    }
}

#[cfg(all(feature = "jobs", feature = "journal"))]
#[test]
fn a_caller_inside_tokio_gets_working_calls() {
    let site = Site::postgres();
    let runtime = tokio::runtime::Builder::new_current_thread()
        .build()
        .unwrap();
    runtime.block_on(async {
        let store = Store::open(&Postgres::connect(&site.address).unwrap()).unwrap();
        let (journal, jobs) = (Journal::open(&store).unwrap(), Jobs::open(&store).unwrap());
        let mut stream = journal.durable_stream("s", []).unwrap();
        store
            .write(|tx| journal.append_batch_in(tx, &[event("a")]))
            .unwrap();
        assert_eq!(types(&stream.recv().unwrap()), "a");
        assert!(matches!(
            journal.track("absent"),
            Err(Error::NotFound { .. })
        ));
        assert_eq!(
            jobs.queue("q").unwrap().add(crate::jobs::job("a")).unwrap(),
            1
        );
    });
}

#[test]
fn tls_is_verified_as_asked_and_no_error_shows_the_password() {
    let (cluster, authority, site) = (Cluster::new(""), Authority::new(), Site::sqlite());
    cluster::connect(&cluster.url())
        .batch_execute("CREATE USER app SUPERUSER PASSWORD 'hunter@2'")
        .unwrap();
    let url = |host: &str, options: &str| {
        format!(
            "postgres://app:hunter%402@{host}:{}/postgres?{options}",
            cluster.port
        )
    };
    assert!(Postgres::connect(&url("localhost", "sslmode=require")).is_err());

    cluster.stop_immediately();
    cluster.append("server.pem", &authority.issue("localhost"));
    cluster.append("postgresql.conf", "ssl = on\nssl_cert_file = 'server.pem'\nssl_key_file = 'server.pem'\nhba_file = 'data/tls.conf'");
    cluster.append("tls.conf", "hostssl all app 127.0.0.1/32 scram-sha-256");
    cluster.start();
    let [ours, other] = [("ours", authority.pem()), ("other", Authority::new().pem())]
        .map(|(name, pem)| site.file(name, pem.as_bytes()));
    for (url, refusal) in [
        (url("localhost", ""), None),
        (
            url(
                "localhost",
                &format!("sslmode=verify-full&sslrootcert={ours}"),
            ),
            None,
        ),
        (
            url(
                "127.0.0.1",
                &format!("sslmode=verify-ca&sslrootcert={ours}"),
            ),
            None,
        ),
        (
            url(
                "127.0.0.1",
                &format!("sslmode=verify-full&sslrootcert={ours}"),
            ),
            Some("not valid for name"),
        ),
        (
            url("localhost", &format!("sslmode=require&sslrootcert={other}")),
            Some("invalid peer certificate"),
        ),
        (
            url("localhost", "sslmode=verify-full"),
            Some("invalid peer certificate"),
        ),
        (url("localhost", "sslmode=disable"), Some("no encryption")),
        (url("localhost", "sslmode=maybe"), Some("sslmode")),
        (
            url("localhost", "").replace("%402", "3"),
            Some("password authentication failed"),
        ),
        (
            url("localhost", "").replace("hunter%40", "2@hunter"),
            Some("percent-encoded"),
        ),
        (url("localhost", "hunter=2"), Some("percent-encoded")),
    ] {
        let outcome = Postgres::connect(&url);
        assert!(!format!("{outcome:?}").contains("hunter"), "{outcome:?}");
        match (outcome, refusal) {
            (Err(error), Some(cause)) => {
                assert!(error.to_string().contains(cause), "{url}: {error}")
            }
            (outcome, _) => assert!(outcome.is_ok() && refusal.is_none(), "{url}: {outcome:?}"),
        }
    }
}

#[cfg(feature = "journal")]
#[test]
fn no_application_name_makes_a_server_look_like_a_pooler() {
    for name in ["k%C3%BCche", "a%09b", &"long".repeat(20)] {
        let site = Site::postgres();
        let url = format!("{}&application_name={name}", site.address).replace("?&", "?");
        let journal = Journal::open(&Postgres::connect(&url).unwrap()).unwrap();
        let _stream = journal.durable_stream("s", []).unwrap();
        let holder = "SELECT state FROM pg_stat_activity JOIN pg_locks USING (pid) \
                      WHERE datname = current_database() AND locktype = 'advisory'";
        assert_eq!(site.select(holder), "idle", "{name}");
    }
}

#[cfg(feature = "journal")]
#[test]
fn a_read_only_store_reads_tracked_changes_and_refuses_to_make_any() {
    let site = Site::postgres();
    site.sql("CREATE TABLE t (id INT PRIMARY KEY)");
    site.journal().track("t").unwrap();
    let reader = Journal::open(
        &Postgres::builder()
            .read_only(true)
            .connect(&site.address)
            .unwrap(),
    )
    .unwrap();
    site.sql("INSERT INTO t VALUES (1)");
    assert_eq!(types(&all(&reader, Query::all())), "t.insert");
    assert!(matches!(reader.append(event("a")), Err(Error::ReadOnly)));
}
