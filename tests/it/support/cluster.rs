//! Throwaway PostgreSQL servers.

use std::io::Write;
use std::os::unix::fs::{MetadataExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;

use rowwatch::postgres::{Client, NoTls};

/// A server to use instead, as a URL whose user may create databases.
const URL_VARIABLE: &str = "ROWWATCH_TEST_POSTGRES";
const NOBODY: u32 = 65534;
/// It ends and removes the server when its input closes, even if this process is killed.
const KEEPER: &str = r#"read _; "$0/pg_ctl" -D "$1/data" -m immediate stop; rm -rf "$1""#;

pub struct Cluster {
    pub folder: PathBuf,
    pub port: u16,
    keeper: Child,
}

/// The folder of PostgreSQL's programs.
pub fn programs() -> PathBuf {
    let debian = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten()
        .map(|it| it.path().join("bin"));
    let path = std::env::var_os("PATH").unwrap_or_default();
    let found = std::env::split_paths(&path).chain(debian.max()).find(|it| {
        ["initdb", "psql", "pgbench"]
            .iter()
            .all(|name| it.join(name).exists())
    });
    found.unwrap_or_else(|| {
        panic!(
            "no initdb: install PostgreSQL, or set {URL_VARIABLE} for the tests that share a server"
        )
    })
}

/// The URL of a server that the tests of this process share.
pub fn shared() -> String {
    static SHARED: OnceLock<Cluster> = OnceLock::new();
    let own = |_| {
        SHARED
            .get_or_init(|| Cluster::new("fsync = off\nmax_connections = 300"))
            .url()
    };
    std::env::var(URL_VARIABLE).unwrap_or_else(own)
}

/// The URL of another database on the same server.
pub fn with_database(url: &str, name: &str) -> String {
    let (base, options) = url.split_once('?').unwrap_or((url, ""));
    format!("{}/{name}?{options}", base.rsplit_once('/').unwrap().0)
}

pub fn connect(url: &str) -> Client {
    Client::connect(url, NoTls).unwrap()
}

impl Cluster {
    pub fn new(settings: &str) -> Self {
        let (programs, folder) = (programs(), tempfile::tempdir().unwrap().keep());
        let port = std::net::TcpListener::bind("127.0.0.1:0")
            .unwrap()
            .local_addr()
            .unwrap()
            .port();
        give_away(&folder);
        let mut keeper = as_owner("sh".as_ref(), &folder);
        keeper
            .args(["-c", KEEPER])
            .args([&programs, &folder])
            .process_group(0);
        let keeper = keeper
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let cluster = Self {
            folder,
            port,
            keeper,
        };
        cluster.run(
            "initdb",
            &[
                "--username=postgres",
                "--auth=trust",
                "--encoding=UTF8",
                "--no-locale",
                "--no-sync",
            ],
        );
        cluster.append("postgresql.conf", &format!("listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = '{}'\n{settings}", cluster.folder.display()));
        cluster.start();
        cluster
    }

    pub fn url(&self) -> String {
        format!("postgres://postgres@127.0.0.1:{}/postgres", self.port)
    }

    /// Adds to a file among the server's own.
    pub fn append(&self, name: &str, text: &str) {
        let path = self.folder.join("data").join(name);
        let mut options = std::fs::File::options();
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        writeln!(
            options.append(true).create(true).open(&path).unwrap(),
            "{text}"
        )
        .unwrap();
        give_away(&path);
    }

    pub fn start(&self) {
        self.run("pg_ctl", &["start", "--wait", "--log=log"]);
    }

    /// As in a crash, with recovery at the next start.
    pub fn stop_immediately(&self) {
        self.run("pg_ctl", &["stop", "--wait", "--mode=immediate"]);
    }

    /// In the cluster's folder, as the user whom it belongs to.
    pub fn as_owner(&self, program: &Path) -> Command {
        as_owner(program, &self.folder)
    }

    fn run(&self, program: &str, arguments: &[&str]) {
        let mut command = self.as_owner(&programs().join(program));
        let output = command
            .arg("--pgdata=data")
            .args(arguments)
            .output()
            .unwrap();
        let log = std::fs::read_to_string(self.folder.join("log")).unwrap_or_default();
        assert!(
            output.status.success(),
            "{program}: {}{log}",
            String::from_utf8_lossy(&output.stderr)
        );
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.keeper.stdin.take().map(|mut it| writeln!(it));
        let _ = self.keeper.wait();
    }
}

/// PostgreSQL refuses to run as root.
fn give_away(path: &Path) {
    if path.metadata().unwrap().uid() == 0 {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn as_owner(program: &Path, folder: &Path) -> Command {
    let (mut command, owner) = (Command::new(program), folder.metadata().unwrap());
    if owner.uid() == NOBODY {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir(folder);
    command
}
