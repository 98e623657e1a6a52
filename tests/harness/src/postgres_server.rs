//! A real PostgreSQL on loopback, for the coordinator's tests, the cluster's and the benchmark.
//!
//! It is Debian's, unless `POSTGRES_BIN` names the folder of another's programs.

use std::{
    fs,
    net::TcpListener,
    os::unix::{
        fs::{PermissionsExt, chown},
        process::CommandExt,
    },
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, getuid, kill_process};

/// Of the ordinary user `app`, who may connect to the database `app` and create a schema there.
pub const PASSWORD: &str = "s3cr3t";
/// PostgreSQL and PgBouncer refuse to run as root.
const NOBODY: u32 = 65534;
/// Only a test that fails waits this long.
const PATIENCE: Duration = Duration::from_secs(120);

/// The superuser comes through the socket, and `app` through TCP with its password.
const ACCESS: &str = "local all all trust\nlocal replication all trust\nhost all app 127.0.0.0/8 scram-sha-256\n";

pub struct PostgresServer {
    pub host: String,
    pub port: u16,
    postmaster: Option<Child>,
    dir: tempfile::TempDir,
}

fn programs() -> PathBuf {
    let newest_of_debian = || {
        let versions = fs::read_dir("/usr/lib/postgresql").expect("Debian's postgresql is installed");
        versions.map(|version| version.unwrap().path().join("bin")).max().unwrap()
    };
    std::env::var_os("POSTGRES_BIN").map_or_else(newest_of_debian, PathBuf::from)
}

/// Gives a file to the user that the servers run as.
pub fn hand_over(path: &Path) {
    if getuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn free_port(host: &str) -> u16 {
    TcpListener::bind((host, 0)).unwrap().local_addr().unwrap().port()
}

async fn output_of(command: Command) -> Result<String, String> {
    let output = tokio::process::Command::from(command).kill_on_drop(true).output().await.unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).trim().to_owned();
    if output.status.success() { Ok(text(&output.stdout)) } else { Err(text(&output.stderr)) }
}

/// The URL by which `app` reaches these servers.
pub fn url_of(addresses: &[String]) -> String {
    format!("postgresql://app:{PASSWORD}@{}/app", addresses.join(","))
}

impl PostgresServer {
    /// Starts a new server. The database `app` sorts text as an English dictionary does.
    pub async fn start(host: &str) -> Self {
        let mut server = Self::without_data(host);
        let mut initdb = server.program("initdb");
        initdb.args(["--pgdata=data", "--username=postgres", "--no-sync", "--encoding=UTF8", "--locale=C"]);
        initdb.args(["--locale-provider=icu", "--icu-locale=en"]);
        output_of(initdb).await.unwrap();
        server.write("data/pg_hba.conf", ACCESS);
        server.restart().await;
        for statement in [&format!("CREATE ROLE app LOGIN PASSWORD '{PASSWORD}'"), "CREATE DATABASE app OWNER app"] {
            server.try_sql("postgres", statement).await.unwrap();
        }
        server
    }

    /// Starts a copy that follows this server, and is known to it by this name.
    pub async fn start_standby(&self, name: &str) -> Self {
        let mut standby = Self::without_data(&self.host);
        let source = format!("{} application_name={name}", self.as_superuser("postgres"));
        let mut backup = standby.program("pg_basebackup");
        backup.args(["--pgdata=data", "--write-recovery-conf", "--checkpoint=fast", "--no-sync", "--dbname", &source]);
        output_of(backup).await.unwrap();
        standby.restart().await;
        self.until("SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming'", "1").await;
        standby
    }

    fn without_data(host: &str) -> Self {
        let dir = tempfile::tempdir().unwrap();
        hand_over(dir.path());
        Self { host: host.into(), port: free_port(host), postmaster: None, dir }
    }

    pub fn address(&self) -> String {
        format!("{}:{}", self.host, self.port)
    }

    pub fn url(&self) -> String {
        url_of(&[self.address()])
    }

    /// A connection string for libpq.
    pub fn as_superuser(&self, database: &str) -> String {
        format!("host={} port={} user=postgres dbname={database}", self.dir.path().display(), self.port)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Writes a file that only the server can read, and returns its path.
    pub fn write(&self, name: &str, text: &str) -> String {
        let path = self.path(name);
        fs::write(&path, text).unwrap();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
        hand_over(&path);
        path.display().to_string()
    }

    /// One of PostgreSQL's programs, or any by its whole path, to run in this server's folder.
    pub fn program(&self, name: &str) -> Command {
        let mut command = Command::new(programs().join(name));
        command.current_dir(&self.dir).env_clear().stdin(Stdio::null());
        if getuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    fn log_file(&self) -> fs::File {
        fs::File::options().create(true).append(true).open(self.path("log")).unwrap()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Starts it on its data, and waits until it takes connections.
    pub async fn restart(&mut self) {
        let began = Instant::now();
        loop {
            // It exits while processes of its last run have yet to let go of their memory.
            if self.postmaster.as_mut().is_none_or(|postmaster| postmaster.try_wait().unwrap().is_some()) {
                let mut postgres = self.program("postgres");
                postgres
                    .args(["-D", "data", "-h", &self.host, "-p", &self.port.to_string(), "-k"])
                    .arg(self.dir.path());
                // So that a killed server leaves less behind outside its folder.
                postgres.args(["-c", "dynamic_shared_memory_type=mmap"]);
                self.postmaster = Some(postgres.stdout(self.log_file()).stderr(self.log_file()).spawn().unwrap());
            }
            if self.try_sql("postgres", "SELECT").await.is_ok() {
                return;
            }
            assert!(began.elapsed() < PATIENCE, "PostgreSQL does not start: {}", self.log());
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Sends the signal to all its processes.
    pub fn signal(&self, signal: Signal) {
        let postmaster = Pid::from_child(self.postmaster.as_ref().expect("the server is running"));
        // Stopped, it starts no process that the list would miss.
        kill_process(postmaster, Signal::STOP).unwrap();
        let id = postmaster.as_raw_nonzero();
        for child in fs::read_to_string(format!("/proc/{id}/task/{id}/children")).unwrap().split_whitespace() {
            let _ = kill_process(Pid::from_raw(child.parse().unwrap()).unwrap(), signal);
        }
        kill_process(postmaster, signal).unwrap();
    }

    /// Kills all its processes, so that it loses whatever it had only in memory.
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.postmaster.take().unwrap().wait().unwrap();
    }

    pub async fn try_sql(&self, database: &str, statements: &str) -> Result<String, String> {
        let mut psql = self.program("psql");
        psql.args(["--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--command", statements]);
        psql.arg(self.as_superuser(database));
        output_of(psql).await
    }

    /// Runs statements as the superuser in the database `app`, and returns what they print.
    pub async fn sql(&self, statements: &str) -> String {
        self.try_sql("app", statements).await.unwrap_or_else(|error| panic!("{statements}: {error}"))
    }

    /// Waits until a query gives this answer.
    pub async fn until(&self, query: &str, wanted: &str) {
        let began = Instant::now();
        while let answer = self.sql(query).await
            && answer != wanted
        {
            assert!(began.elapsed() < PATIENCE, "{query} gives {answer:?}, and not {wanted:?}");
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    /// Changes one of the server's settings while it runs.
    pub async fn set(&self, name: &str, value: &str) {
        self.sql(&format!("ALTER SYSTEM SET {name} = '{value}'")).await;
        self.sql("SELECT pg_reload_conf()").await;
        self.until(&format!("SHOW {name}"), value).await;
    }

    /// The size of the default schema's records, with their index.
    pub async fn catalog_bytes(&self) -> f64 {
        self.sql("SELECT pg_total_relation_size('regrow.regrow_records')").await.parse().unwrap()
    }

    pub async fn promote(&self) {
        assert_eq!(self.sql("SELECT pg_promote()").await, "t");
    }
}

impl Drop for PostgresServer {
    fn drop(&mut self) {
        if self.postmaster.is_some() {
            self.signal(Signal::CONT);
        }
        if let Some(mut postmaster) = self.postmaster.take() {
            // An immediate shutdown, in which it ends its other processes and frees its shared memory.
            let _ = kill_process(Pid::from_child(&postmaster), Signal::QUIT);
            postmaster.wait().unwrap();
        }
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            println!("--- PostgreSQL at {}\n{}", self.address(), lines[lines.len().saturating_sub(12)..].join("\n"));
        }
    }
}

/// PgBouncer in transaction mode. It hands each transaction to the next of a few connections, and
/// wipes that after it, so nothing that lasts longer than a transaction can work by luck.
pub struct PgBouncer {
    pub address: String,
    process: Child,
}

impl PgBouncer {
    pub fn before(server: &PostgresServer) -> Self {
        let PostgresServer { host, port, .. } = server;
        let own_port = free_port(host);
        let users = server.write("users.txt", &format!("\"app\" \"{PASSWORD}\"\n"));
        let settings = format!(
            "[databases]\napp = host={host} port={port}\n\
             [pgbouncer]\nlisten_addr = {host}\nlisten_port = {own_port}\nunix_socket_dir =\n\
             auth_type = scram-sha-256\nauth_file = {users}\n\
             pool_mode = transaction\ndefault_pool_size = 4\nserver_round_robin = 1\nserver_reset_query_always = 1\n\
             server_login_retry = 1\n"
        );
        let mut pgbouncer = server.program("/usr/sbin/pgbouncer");
        pgbouncer.arg(server.write("pgbouncer.ini", &settings)).stderr(server.log_file());
        Self { address: format!("{host}:{own_port}"), process: pgbouncer.spawn().expect("pgbouncer is installed") }
    }
}

impl Drop for PgBouncer {
    fn drop(&mut self) {
        let _ = self.process.kill();
        self.process.wait().unwrap();
    }
}
