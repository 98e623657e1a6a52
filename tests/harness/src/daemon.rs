//! One daemon's process.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    fs,
    path::{Path, PathBuf},
    process::Stdio,
};

use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, ChildStdin, Command},
};

use super::{regrow, without_settings};

/// A daemon that can be stopped and started again, at the same address unless `listen` is changed.
pub struct Daemon {
    role: &'static str,
    pub dir: PathBuf,
    /// Beside its first directory, wherever it is moved to later.
    log: PathBuf,
    /// Its settings by key, which the next start uses.
    pub settings: BTreeMap<String, String>,
    /// A program and its arguments to start it through, which must become the daemon's process.
    pub wrapper: Vec<String>,
    /// Variables that are no settings, such as those that give it a fake clock.
    pub variables: Vec<(&'static str, OsString)>,
    pub url: String,
    /// A server's.
    pub s3_url: String,
    /// A node's id.
    pub id: String,
    /// With its input, whose end stops it even if the test process is killed.
    process: Option<(Child, ChildStdin)>,
}

impl Daemon {
    /// A daemon that has not been started.
    pub fn new(role: &'static str, dir: &Path, settings: BTreeMap<String, String>) -> Self {
        Self {
            role,
            dir: dir.into(),
            log: dir.with_extension("log"),
            settings,
            wrapper: Vec::new(),
            variables: Vec::new(),
            url: String::new(),
            s3_url: String::new(),
            id: String::new(),
            process: None,
        }
    }

    pub fn set(&mut self, key: &str, value: impl ToString) {
        self.settings.insert(key.into(), value.to_string());
    }

    /// Starts it, and waits until it listens.
    pub async fn start(&mut self) {
        self.try_start().await.unwrap_or_else(|why| panic!("the {} did not start: {why}", self.role));
    }

    /// As `start`, but gives the last line of its log if it exits instead. It can be killed if this is given up.
    pub async fn try_start(&mut self) -> Result<(), String> {
        assert!(self.process.is_none(), "the {} is running already", self.role);
        let mut command = regrow();
        if let Some((program, args)) = self.wrapper.split_first() {
            let regrow = command.as_std().get_program().to_owned();
            command = without_settings(Command::new(program));
            command.args(args).arg(regrow);
        }
        command.args([self.role, "--supervised", "--json"]).envs(self.variables.clone());
        // A server's folder has its disks.
        command.envs((self.role != "server").then_some(("REGROW_DIR", &self.dir)));
        command.envs(self.settings.iter().map(|(key, value)| (format!("REGROW_{}", key.to_uppercase()), value)));
        let log = fs::File::options().create(true).append(true).open(&self.log).unwrap();
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(log).spawn().unwrap();
        let output = child.stdout.take().unwrap();
        let lifeline = child.stdin.take().unwrap();
        self.process = Some((child, lifeline));
        let Some(line) = BufReader::new(output).lines().next_line().await.unwrap() else {
            self.exited().await;
            return Err(self.log().lines().last().unwrap_or_default().into());
        };
        let announced: serde_json::Value = serde_json::from_str(&line).unwrap();
        self.url = announced["url"].as_str().unwrap().into();
        self.s3_url = announced["s3_url"].as_str().unwrap_or_default().into();
        self.id = announced["id"].as_str().unwrap_or_default().into();
        self.set("listen", self.address().to_owned());
        Ok(())
    }

    /// Its host and port.
    pub fn address(&self) -> &str {
        self.url.rsplit('/').next().unwrap()
    }

    pub fn is_running(&self) -> bool {
        self.process.is_some()
    }

    pub fn check_has_not_exited(&mut self) {
        let (child, _) = self.process.as_mut().expect("the daemon was started");
        assert_eq!(child.try_wait().unwrap(), None, "the {} in {} has exited", self.role, self.dir.display());
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().and_then(|(child, _)| child.id()).expect("the daemon is running")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// Ends it with SIGKILL.
    pub async fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.exited().await;
    }

    /// Ends it with SIGTERM, and checks that it exits cleanly.
    pub async fn stop(&mut self) {
        self.signal(Signal::TERM);
        assert!(self.exited().await, "the {} did not exit cleanly: {}", self.role, self.log());
    }

    pub async fn restart(&mut self) {
        self.stop().await;
        self.start().await;
    }

    /// Waits for it to exit, and says whether it did so with success.
    pub async fn exited(&mut self) -> bool {
        let (mut child, _lifeline) = self.process.take().expect("the daemon was started");
        self.clean_up_after(&child);
        tokio::time::timeout(super::PATIENCE, child.wait()).await.expect("the daemon exits").unwrap().success()
    }

    fn clean_up_after(&self, child: &Child) {
        if let Some(pid) = child.id().filter(|_| !self.variables.is_empty()) {
            super::clock::remove_shared_memory_of(pid);
        }
    }

    /// All that it has logged, over all its starts.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Some((mut child, _lifeline)) = self.process.take() {
            self.clean_up_after(&child);
            let _ = child.start_kill();
            // Its directory is about to be removed, so it must have stopped writing there.
            while matches!(child.try_wait(), Ok(None)) {
                std::thread::sleep(std::time::Duration::from_millis(1));
            }
        }
        if std::thread::panicking() {
            let log = self.log();
            let tail: Vec<_> = log.lines().rev().take(12).collect();
            println!("--- {} {}", self.dir.file_name().unwrap_or_default().display(), self.id);
            tail.iter().rev().for_each(|line| println!("{line}"));
        }
    }
}
