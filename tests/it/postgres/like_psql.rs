//! URLs, keyword strings, variables and files mean to the command what they mean to psql.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use crate::command::{refusal, rowwatch};
use crate::support::certificates::Authority;
use crate::support::cluster::{self, Cluster};
use crate::support::site::Site;

/// Who has connected where, and whether with TLS. A trigger notes it for each append.
const WHO: &str = "concat_ws(' ', session_user, current_database(), (SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()))";

const RULES: &str = "host all postgres 127.0.0.1/32 trust
    local all all scram-sha-256
    hostnossl all plain 127.0.0.1/32 trust
    hostssl all secure 127.0.0.1/32 trust
    host all app 127.0.0.1/32 scram-sha-256";

struct Rig {
    cluster: Cluster,
    home: Site,
    /// Something listens there that closes each connection at once.
    dead_port: u16,
}

impl Rig {
    fn new() -> Self {
        let (cluster, authority, home) = (
            Cluster::new("fsync = off"),
            Authority::new(),
            Site::sqlite(),
        );
        let mut admin = cluster::connect(&cluster.url());
        admin.batch_execute(r"CREATE USER app SUPERUSER PASSWORD 'a b:c''\'; CREATE USER plain SUPERUSER; CREATE USER secure SUPERUSER").unwrap();
        for database in ["app", "shop"] {
            admin
                .batch_execute(&format!("CREATE DATABASE {database}"))
                .unwrap();
            let site = Site::new(|_| (cluster::with_database(&cluster.url(), database), None));
            site.store();
            site.sql(&format!(
                "CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NEW.key := {WHO}; RETURN NEW; END $$;
                 CREATE TRIGGER note BEFORE INSERT ON rowwatch_events FOR EACH ROW EXECUTE FUNCTION note()"
            ));
        }
        cluster.append("server.pem", &authority.issue("localhost"));
        cluster.append("postgresql.conf", "ssl = on\nssl_cert_file = 'server.pem'\nssl_key_file = 'server.pem'\nhba_file = 'data/rules.conf'");
        cluster.append("rules.conf", RULES);
        admin.batch_execute("CHECKPOINT").unwrap();
        cluster.stop_immediately();
        cluster.start();

        let port = cluster.port;
        let passwords = format!(
            "# a comment\r\nelsewhere:*:*:*:wrong\r\n*:{port}:shop:app:a b\\:c'\\\\\r\n*:*:*:*:wrong\r\n"
        );
        for (name, mode) in [(".pgpass", 0o600), ("open", 0o644)] {
            std::fs::set_permissions(
                home.file(name, passwords.as_bytes()),
                PermissionsExt::from_mode(mode),
            )
            .unwrap();
        }
        home.file(
            ".pg_service.conf",
            b"[other]\nuser=app\n\n[mine]\n# a comment\nuser=secure\ndbname=shop\n",
        );
        home.file("ours.pem", authority.pem().as_bytes());
        home.file("other.pem", Authority::new().pem().as_bytes());
        let dead = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let dead_port = dead.local_addr().unwrap().port();
        std::thread::spawn(move || dead.incoming().for_each(drop));
        Self {
            cluster,
            home,
            dead_port,
        }
    }

    fn fill_in(&self, text: &str) -> String {
        text.replace("{port}", &self.cluster.port.to_string())
            .replace("{dead}", &self.dead_port.to_string())
            .replace("{socket}", self.cluster.folder.to_str().unwrap())
    }

    /// Unless a case says otherwise, the variables lead to this cluster, and never to a default one.
    fn prepare<'a>(&self, command: &'a mut Command, variables: &str) -> &'a mut Command {
        let all = self.fill_in(&format!(
            "PGHOST=127.0.0.1;PGPORT={{port}};PGUSER=plain;PGDATABASE=shop;{variables}"
        ));
        command
            .env_clear()
            .env("HOME", self.home.dir.path())
            .current_dir(self.home.dir.path());
        command.envs(all.split(';').filter_map(|it| it.split_once('=')))
    }

    fn psql(&self, text: &str, variables: &str) -> Option<String> {
        let mut psql = Command::new(cluster::programs().join("psql"));
        psql.args(["-wAtc", &format!("SELECT {WHO}"), &self.fill_in(text)]);
        let output = self.prepare(&mut psql, variables).output().unwrap();
        output
            .status
            .success()
            .then(|| String::from_utf8(output.stdout).unwrap().trim().to_owned())
    }

    fn ours(&self, text: &str, variables: &str) -> Option<String> {
        let output = self
            .prepare(
                &mut rowwatch(&[&"append", &self.fill_in(text), &"a", &"1"]),
                variables,
            )
            .output()
            .unwrap();
        let noted = ["app", "shop"].map(|database| {
            let mut client =
                cluster::connect(&cluster::with_database(&self.cluster.url(), database));
            super::select(&mut client, "DELETE FROM rowwatch_events RETURNING key")
        });
        output.status.success().then(|| noted.concat())
    }
}

#[test]
fn the_same_inputs_reach_the_same_database_as_the_same_user_or_fail_alike() {
    let rig = Rig::new();
    for (text, variables, expected) in [
        ("postgres://", "", Some("plain shop f")),
        ("postgresql:///app", "PGUSER=secure", Some("secure app t")),
        (
            "postgres://secure@localhost:{port}",
            "PGPORT={dead};PGDATABASE=app",
            Some("secure app t"),
        ),
        (
            "postgres://nobody@/app?user=secure&dbname=shop&client_encoding=utf8",
            "",
            Some("secure shop t"),
        ),
        ("postgres://app:a%20b%3Ac'%5C@/app", "", Some("app app t")),
        (
            r"user = app password='a b:c\'\\' dbname=''",
            "",
            Some("app app t"),
        ),
        (
            r"user=app password=a\ b:c'\\ sslmode=disable",
            "",
            Some("app shop f"),
        ),
        (
            "user=app dbname=app",
            r"PGPASSWORD=a b:c'\",
            Some("app app t"),
        ),
        ("user=app", "", Some("app shop t")),
        ("user=app dbname=app", "", None),
        ("user=app passfile=open", "", None),
        ("user=app", "PGPASSFILE=absent", None),
        (
            "user=app host={socket} sslmode=require",
            "",
            Some("app shop f"),
        ),
        ("service=mine", "PGDATABASE=app", Some("secure shop t")),
        ("dbname=app", "PGSERVICE=mine", Some("secure app t")),
        ("service=absent", "", None),
        ("user=plain", "PGSSLMODE=require", None),
        ("user=plain", "PGREQUIRESSL=1", None),
        ("postgres://?ssl=true", "", None),
        (
            "user=plain sslmode=disable",
            "PGSSLMODE=verify-full",
            Some("plain shop f"),
        ),
        ("user=secure sslmode=allow", "", Some("secure shop t")),
        ("user=app sslmode=allow", "", Some("app shop f")),
        ("user=secure host=localhost", "PGSSLMODE=verify-full", None),
        (
            "user=secure host=localhost",
            "PGSSLMODE=verify-full;PGSSLROOTCERT=ours.pem",
            Some("secure shop t"),
        ),
        (
            "user=secure",
            "PGSSLMODE=verify-full;PGSSLROOTCERT=ours.pem",
            None,
        ),
        (
            "user=secure",
            "PGSSLMODE=verify-ca;PGSSLROOTCERT=ours.pem",
            Some("secure shop t"),
        ),
        (
            "user=secure host=localhost hostaddr=127.0.0.1 sslrootcert=ours.pem",
            "PGSSLMODE=verify-full",
            Some("secure shop t"),
        ),
        (
            "user=secure sslmode=require sslrootcert=other.pem",
            "",
            None,
        ),
        ("user=app sslrootcert=other.pem", "", Some("app shop f")),
        (
            "user=secure ssl_min_protocol_version=TLSv1.3",
            "",
            Some("secure shop t"),
        ),
        ("user=app channel_binding=require", "", Some("app shop t")),
        ("user=secure", "PGCHANNELBINDING=require", None),
        (
            "host={socket}/absent,127.0.0.1 port={dead},{port} target_session_attrs=primary",
            "",
            Some("plain shop f"),
        ),
        (
            "postgres://127.0.0.1:{port},localhost:{port}/app?target_session_attrs=prefer-standby",
            "",
            Some("plain app f"),
        ),
        ("user=plain", "PGTARGETSESSIONATTRS=standby", None),
        (
            "user=plain target_session_attrs=read-write",
            "PGOPTIONS=-c default_transaction_read_only=on",
            None,
        ),
        ("user=plain port={port},{port}", "", None),
        ("user='plain", "", None),
    ] {
        assert_eq!(
            rig.psql(text, variables).as_deref(),
            expected,
            "psql: {text} {variables}"
        );
        assert_eq!(
            rig.ours(text, variables).as_deref(),
            expected,
            "{text} {variables}"
        );
    }

    // Only psql 16 and later know `system`, so the expected values stand alone.
    for (text, variables, expected) in [
        (
            "user=secure host=localhost",
            "SSL_CERT_FILE=ours.pem",
            Some("secure shop t"),
        ),
        (
            "user=secure host=localhost",
            "SSL_CERT_FILE=other.pem",
            None,
        ),
        (
            "user=secure host=localhost",
            "SSL_CERT_FILE=absent.pem",
            None,
        ),
        ("user=secure", "SSL_CERT_FILE=ours.pem", None),
        ("user=plain sslmode=prefer", "SSL_CERT_FILE=ours.pem", None),
        (
            "user=plain",
            "SSL_CERT_FILE=ours.pem;PGSSLMODE=disable",
            None,
        ),
        (
            "user=secure host=localhost sslmode=verify-ca",
            "SSL_CERT_FILE=ours.pem",
            None,
        ),
    ] {
        let reached = rig.ours(&format!("{text} sslrootcert=system"), variables);
        assert_eq!(reached.as_deref(), expected, "{text} {variables}");
    }

    std::fs::create_dir(rig.home.dir.path().join(".postgresql")).unwrap();
    std::fs::rename(
        rig.home.dir.path().join("other.pem"),
        rig.home.dir.path().join(".postgresql/root.crt"),
    )
    .unwrap();
    let text = "user=secure sslmode=require";
    assert_eq!((rig.psql(text, ""), rig.ours(text, "")), (None, None));

    for (text, variables, named) in [
        ("user=plain sslcrl=list.pem", "", "sslcrl"),
        ("user=plain", "PGGSSENCMODE=require", "gssencmode"),
        ("user=plain", "PGREQUIREAUTH=scram-sha-256", "require_auth"),
        ("postgres://?requirepeer=postgres", "", "requirepeer"),
        ("user=plain replication=database", "", "replication"),
        ("user=plain sslmod=require", "", "sslmod"),
    ] {
        let complaint = refusal(rig.prepare(&mut rowwatch(&[&"status", &text]), variables));
        assert!(complaint.contains(named), "{complaint}");
    }
    assert!(
        !format!(
            "{:?}",
            Vec::from_iter(rig.home.dir.path().read_dir().unwrap())
        )
        .contains("user=")
    );
}

#[test]
fn a_worker_that_starts_while_the_server_is_down_waits_for_it() {
    let cluster = Cluster::new("fsync = off");
    let site = Site::new(|_| (cluster.url(), None));
    site.store();
    cluster.stop_immediately();
    let worker = crate::support::process::Process::start(
        &mut site.command("jobs work", &["q", "--until-empty", "--", "true"]),
    );
    assert!(worker.error_line().contains("waiting for PostgreSQL"));
    cluster.start();
    worker.finish();
}

#[test]
fn a_servers_error_is_one_line_without_an_escape() {
    let site = Site::postgres();
    let store = site.store();
    let error = store
        .write(|tx| crate::support::site::execute(tx, "SELECT no_such_function()"))
        .unwrap_err();
    assert!(
        error.to_string().contains("does not exist; HINT: "),
        "{error}"
    );
}
