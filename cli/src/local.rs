//! A cluster of child processes on this machine, for `demo` and `dev`.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Stdio,
    time::Duration,
};

use anyhow::{Context, Result, bail};
use futures::future::{join_all, try_join_all};
use regrow_client::Client;
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, ChildStdin, Command},
};

use crate::settings::{Settings, VARIABLE_PREFIX};

const JOIN_DEADLINE: Duration = Duration::from_secs(60);
/// Settings that describe one process, and so are not handed on to all.
const OWN_SETTINGS: [&str; 10] =
    ["listen", "dir", "name", "host", "clock", "coordinator", "advertise", "advertise_client", "etcd", "postgres"];

/// A daemon that this process has started. It is killed when this is dropped, and stops by itself
/// if this process dies.
#[derive(Serialize)]
pub struct Process {
    pub name: String,
    pub pid: u32,
    pub url: String,
    /// A node's id.
    pub id: Option<String>,
    #[serde(skip)]
    pub child: Child,
    #[serde(skip)]
    lifeline: Option<ChildStdin>,
}

/// Starts daemons with the same settings, and their data and logs under one directory.
pub struct Launcher {
    dir: PathBuf,
    settings: BTreeMap<String, String>,
}

impl Launcher {
    /// `defaults` apply where the user has set nothing.
    pub fn new(dir: &Path, settings: &Settings, defaults: &[(&str, &str)]) -> Result<Self> {
        if let Some(key) = settings.piped().next() {
            bail!("{key} cannot be standard input here, as several daemons have to read it");
        }
        fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
        let mut all: BTreeMap<_, _> = defaults.iter().map(|&(key, value)| (key.to_owned(), value.to_owned())).collect();
        all.extend(settings.given.clone());
        all.retain(|key, _| !OWN_SETTINGS.contains(&key.as_str()));
        Ok(Self { dir: dir.to_owned(), settings: all })
    }

    /// Starts `regrow ROLE` with these settings on top, and waits until it listens.
    pub async fn start(&self, role: &str, name: &str, own: &[(&str, &str)]) -> Result<Process> {
        #[derive(Deserialize)]
        struct Announcement {
            url: String,
            id: Option<String>,
        }

        let log = self.dir.join(format!("{name}.log"));
        let mut command = Command::new(std::env::current_exe()?);
        for (variable, _) in std::env::vars_os().filter(|(name, _)| name.to_string_lossy().starts_with(VARIABLE_PREFIX))
        {
            command.env_remove(variable);
        }
        for (key, value) in
            self.settings.iter().map(|(key, value)| (key.as_str(), value.as_str())).chain(own.iter().copied())
        {
            command.env(format!("{VARIABLE_PREFIX}{}", key.to_uppercase()), value);
        }
        command.args([role, "--supervised", "--json"]).env("REGROW_DIR", self.dir.join(name));
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(fs::File::options().create(true).append(true).open(&log)?);
        // In a group of its own, so that Ctrl-C reaches only this process, which stops the rest.
        let mut child = command.process_group(0).kill_on_drop(true).spawn()?;

        let stdout = BufReader::new(child.stdout.take().context("the child has no output")?);
        let Some(line) = stdout.lines().next_line().await? else {
            child.wait().await?;
            bail!("{name} did not start: {}", self.last_words(name));
        };
        let Announcement { url, id } = serde_json::from_str(&line)?;
        Ok(Process { name: name.into(), pid: child.id().unwrap_or(0), url, id, lifeline: child.stdin.take(), child })
    }

    /// The last line that a process logged.
    pub fn last_words(&self, name: &str) -> String {
        let log = fs::read_to_string(self.dir.join(format!("{name}.log"))).unwrap_or_default();
        log.lines().last().unwrap_or_default().trim_start_matches("error: ").to_owned()
    }
}

pub struct Cluster {
    pub coordinator: Process,
    pub nodes: Vec<Process>,
    pub client: Client,
}

impl Cluster {
    /// Starts a coordinator and nodes, and waits until all have joined.
    pub async fn start(launcher: &Launcher, settings: &Settings, listen: &str, count: usize) -> Result<Self> {
        let coordinator = launcher.start("coordinator", "coordinator", &[("listen", listen)]).await?;
        let start_node = async |number: usize| {
            let name = format!("node{number}");
            // Each stands for a machine of its own, but they read one clock.
            let own = [
                ("listen", "127.0.0.1:0"),
                ("coordinator", &coordinator.url),
                ("name", &name),
                ("host", &name),
                ("clock", "dev"),
            ];
            launcher.start("node", &name, &own).await
        };
        let mut nodes = try_join_all((1..=count).map(start_node)).await?;
        let client = settings.client()?.coordinators([&coordinator.url]).build()?;
        let joined = async {
            loop {
                let status = client.admin().status().await?;
                let up = |node: &Process| {
                    status.nodes.iter().any(|seen| Some(&seen.id) == node.id.as_ref() && seen.state == "up")
                };
                if nodes.iter().all(up) {
                    return Ok(());
                }
                if let Some(notice) = status.notices.iter().find(|notice| notice.contains("regrow recover")) {
                    crate::output::complain(notice);
                    return Ok(());
                }
                for node in &mut nodes {
                    if node.child.try_wait()?.is_some() {
                        bail!("{} stopped: {}", node.name, launcher.last_words(&node.name));
                    }
                }
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        };
        tokio::time::timeout(JOIN_DEADLINE, joined).await.context("the nodes did not join")??;
        Ok(Self { coordinator, nodes, client })
    }
}

/// Asks processes to stop, and waits until they have.
pub async fn stop(processes: impl IntoIterator<Item = Process>) {
    let stop = async |mut process: Process| {
        process.lifeline = None;
        if tokio::time::timeout(Duration::from_secs(10), process.child.wait()).await.is_err() {
            let _ = process.child.kill().await;
        }
    };
    join_all(processes.into_iter().map(stop)).await;
}
