//! The cluster's one secret, and what is handed out of it.

use std::{fs, os::unix::fs::PermissionsExt};

use rustix::process::Signal;
use tokio::process::Command;

use super::lone_host;
use crate::harness::{
    FakeClock, Setup, regrow, run,
    s3_wire::{Credentials, Request},
    servers::Servers,
    until,
};

#[tokio::test]
async fn each_folder_of_credentials_gives_just_what_it_was_made_for() {
    let servers = lone_host(1).await;
    servers.put("key", 100).await;
    let with = async |folder: &str, line: &str| {
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &format!(". \"$1/env\" && {line}")])
            .arg(regrow().as_std().get_program())
            .arg(servers.path(folder));
        run(shell.env_clear(), b"").await
    };
    servers.cli(&["credentials", "it's a reader", "--right", "read"]).await.ok();
    with("it's a reader", "$0 stat b/key").await.ok();
    with("it's a reader", "$0 rm b/key").await.fails_with("needs the write token");
    with("admin", "$0 key ls").await.ok();
    servers.cli(&["credentials", "admin", "--right", "read"]).await.fails_with("exists already");
    servers.cli(&["cluster-secret", "secret"]).await.fails_with("exists already");

    let made = servers.cli(&["credentials", "app", "--key", "app", "--bucket", "b", "--read-only"]).await.ok();
    assert!(made.contains("for S3 at https://"), "{made}");
    let said = with("app", "echo $AWS_ACCESS_KEY_ID $AWS_SECRET_ACCESS_KEY").await.ok();
    let (access_key, secret_key) = said.trim().split_once(' ').unwrap();
    let key = Credentials { access_key: access_key.into(), secret_key: secret_key.into() };
    for (method, code) in [("GET", "200"), ("PUT", "AccessDenied")] {
        assert_eq!(Request::new(&servers.s3_url(0), method, "/b/key").signed_by(&key).send("").await.code(), code);
    }
    for file in ["secret", "app/env", "admin/token"] {
        assert_eq!(fs::metadata(servers.path(file)).unwrap().permissions().mode() & 0o077, 0, "{file}");
    }
    servers.cli(&["credentials", "again", "--key", "app", "--bucket", "b"]).await.fails_with("app");
    assert!(!servers.path("again").exists());
}

#[tokio::test]
async fn another_secret_opens_nothing_until_it_has_replaced_the_first() {
    let mut servers = Servers::prepare(Setup::new(0), 1, 1).await;
    let (secret, config) = (servers.hosts[0].settings.remove("secret_file").unwrap(), servers.path("server.toml"));
    let (next, cut) = (servers.path("next"), servers.path("cut"));
    servers.cli(&["cluster-secret", "next"]).await.ok();
    fs::write(&config, format!("secret_file = {secret:?}")).unwrap();
    servers.hosts[0].set("config", config.display());
    servers.hosts[0].settings.remove("s3_plain");
    servers.start_all().await;
    assert!(servers.hosts[0].s3_url.starts_with("https://"));
    servers.cli(&["ping", "--ready", &servers.hosts[0].s3_url]).await.ok();
    let ping_with = async |file: &str| servers.cli(&["--secret-file", file, "ping", &servers.hosts[0].url]).await;
    ping_with("next").await.fails_with("certificate");
    fs::write(&cut, &fs::read(&next).unwrap()[..300]).unwrap();
    ping_with("cut").await.fails_with("cut");
    ping_with("server.toml").await.fails_with("not a whole file of `regrow cluster-secret`");

    fs::write(&config, format!("secret_file = [{next:?}, {secret:?}]")).unwrap();
    servers.hosts[0].signal(Signal::HUP);
    until("the next secret is in force", async || {
        Some(ping_with("next").await).filter(|ran| ran.success).ok_or(servers.hosts[0].log())
    })
    .await;
    servers.cli(&["--secret-file", "next", "status"]).await.ok();
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_host_renews_its_own_certificate() {
    let mut servers = Servers::prepare(Setup::new(0), 1, 1).await;
    let clock = FakeClock::new(&servers, "host0");
    clock.give_to(&mut servers.hosts[0]);
    servers.start_all().await;
    clock.set_days_ahead(40);
    let log = || servers.hosts[0].log();
    until("it is renewed", async || log().contains("took up the renewed certificates").then_some(()).ok_or(log()))
        .await;
    servers.cli(&["status"]).await.ok();
}
