//! What an operator does with the database: giving its password, moving to it, restoring it, filling it.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf, process::Stdio};

use regrow_client::Error;

use super::*;
use crate::{
    harness::{
        Cluster, Image, STRIPE,
        postgres_server::{PASSWORD, hand_over},
        regrow, run, until,
    },
    s3::Application,
    stored,
};

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn the_password_comes_from_the_url_a_file_or_the_environment_and_reaches_no_log() {
    let setup = Setup::new(0).with("log", "trace");
    let server = PostgresServer::start(&setup.host).await;
    let odd = "pä ss:w@rd ";
    server.sql(&format!("ALTER ROLE app PASSWORD '{odd}'")).await;
    let bare = format!("postgresql://app@{}/app", server.address());
    let own_file = server.write("password", &format!("{odd}\n"));
    let passfile = server.write("pgpass", "*:*:app:app:pä ss\\:w@rd \n");
    for (number, variable) in [
        format!("REGROW_POSTGRES={bare}?password=p%C3%A4%20ss:w%40rd%20"),
        format!("REGROW_POSTGRES_PASSWORD={odd}"),
        format!("REGROW_POSTGRES_PASSWORD_FILE={own_file}"),
        format!("PGPASSWORD={odd}"),
        format!("PGPASSFILE={passfile}"),
    ]
    .into_iter()
    .enumerate()
    {
        let mut coordinator = setup.daemon("coordinator", server.path(&format!("coordinator{number}")));
        coordinator.set("postgres", &bare);
        coordinator.wrapper = vec!["env".into(), variable];
        coordinator.start().await;
        let leads = async || Some(coordinator.log()).filter(|log| log.contains("leading")).ok_or(coordinator.log());
        until("it leads", leads).await;
        coordinator.stop().await;
        let log = coordinator.log();
        assert!(!log.contains("w@rd") && !log.contains("w%40rd"), "{log}");
        assert!(!coordinator.dir.exists());
    }

    let listen = format!("{}:0", setup.host);
    let mut wrong = regrow();
    wrong.args(["coordinator", "--supervised", "--log", "trace", "--listen", &listen, "--postgres", &server.url()]);
    // Its input stays open, so it ends only because it is refused.
    let mut child = wrong.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let _lifeline = child.stdin.take();
    let ended = child.wait_with_output().await.unwrap();
    let log = String::from_utf8_lossy(&ended.stderr);
    assert!(!ended.status.success() && log.contains("password authentication failed"), "{log}");
    assert!(!log.contains(PASSWORD), "{log}");
}

#[tokio::test]
async fn settings_that_cannot_work_are_refused_before_any_connection() {
    let refusal =
        async |flags: &[&str]| run(regrow().args(["coordinator", "--listen", "127.0.0.1:0"]).args(flags), &[]).await;
    refusal(&["--postgres", "postgres://u@127.0.0.1", "--etcd", "127.0.0.1"]).await.fails_with("keep one");
    refusal(&["--postgres", "127.0.0.1:5432"]).await.fails_with("must look like postgresql://");
}

/// Puts an object, and takes the catalog to a new place by export and import.
async fn move_catalog(cluster: &mut Cluster, key: &str, settings: &[(&str, &str)]) {
    cluster.put(key, STRIPE + 1).await;
    cluster.until_healthy().await;
    cluster.cli(&["catalog", "export", "export"]).await.ok();
    cluster.coordinator.stop().await;
    cluster.coordinator.settings.retain(|key, _| !key.starts_with("postgres") && !key.starts_with("etcd"));
    settings.iter().for_each(|(key, value)| cluster.coordinator.set(key, value));
    cluster.coordinator.dir = cluster.path(key);
    cluster.coordinator.start().await;
    cluster.cli(&["catalog", "import", "export"]).await.ok();
    cluster.until_healthy().await;
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_cluster_moves_from_the_embedded_catalog_to_postgres_to_another_schema_and_back() {
    let mut cluster = Setup::new(6).start().await;
    let server = PostgresServer::start(&cluster.setup.host).await;
    let mut application = Application::set_up(&cluster).await;
    move_catalog(&mut cluster, "first", &[("postgres", &server.url())]).await;
    application.check().await;
    move_catalog(&mut cluster, "second", &[("postgres", &server.url()), ("postgres_schema", "other")]).await;
    move_catalog(&mut cluster, "third", &[]).await;
    application.check().await;
    for key in ["first", "second", "third"] {
        cluster.check(key, STRIPE + 1).await;
    }
}

#[cfg(feature = "etcd")]
#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn a_cluster_moves_from_postgres_to_etcd_and_back() {
    let setup = Setup::new(6);
    let server = PostgresServer::start(&setup.host).await;
    let etcd = crate::harness::etcd_members::EtcdMembers::start("http", &setup.host, &[]);
    let mut cluster = setup.with("postgres", server.url()).start().await;
    move_catalog(&mut cluster, "first", &[("etcd", &etcd.urls.join(","))]).await;
    move_catalog(&mut cluster, "second", &[("postgres", &server.url()), ("postgres_schema", "other")]).await;
    for key in ["first", "second"] {
        cluster.check(key, STRIPE + 1).await;
    }
}

#[tokio::test]
#[ignore = "needs PostgreSQL, and root to mount a file system"]
async fn a_full_disk_is_named_loses_nothing_and_needs_only_room() {
    let setup = Setup::new(6);
    let server = PostgresServer::start(&setup.host).await;
    let cluster = setup.with("postgres", server.url()).start().await;
    let mut objects = cluster.fill(2).await;
    let disk = Image::mounted(&cluster, 16 << 20);
    let space = disk.mount_point.join("space");
    fs::create_dir(&space).unwrap();
    fs::set_permissions(cluster.path(""), fs::Permissions::from_mode(0o755)).unwrap();
    hand_over(&space);
    server.sql(&format!("CREATE TABLESPACE small LOCATION '{}'", space.display())).await;
    server.sql("ALTER TABLE regrow.regrow_records SET TABLESPACE small").await;
    let filler = disk.fill();

    let hasty = cluster.client_without_retries();
    until("a put fails for the full disk", async || {
        let key = format!("{:x}", rand::random::<u64>());
        match hasty.put("b", &key).send(&crate::harness::data(&key, 1000)[..]).await {
            Ok(_) => objects.push((key, 1000)),
            Err(Error::Unavailable(why)) if why.contains("has a full disk") => return Ok(()),
            Err(other) => return Err(other.to_string()),
        }
        Err("all succeed".into())
    })
    .await;

    fs::remove_file(filler).unwrap();
    cluster.until_notice("has a full disk").await;
    cluster.put("after", 50_000).await;
    cluster.check_all(&objects).await;
}

/// The dump that stands beside a stored version's folder. Version 1 had no tables.
fn dump_of(version: &str) -> PathBuf {
    stored::versions().with_file_name("stored_postgres").join(format!("{version}.sql"))
}

#[tokio::test]
#[ignore = "needs PostgreSQL"]
async fn every_stored_version_of_the_tables_is_restored_read_and_written() {
    let dumps: Vec<_> = dump_of("").parent().unwrap().read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!dumps.is_empty());
    for dump in dumps {
        let mut cluster = stored::coordinator_on(&stored::versions().join(dump.file_stem().unwrap())).await;
        let server = PostgresServer::start(&cluster.setup.host).await;
        let mut psql = tokio::process::Command::from(server.program("psql"));
        psql.args(["--no-psqlrc", "--set=ON_ERROR_STOP=1", &server.url()]);
        run(&mut psql, &fs::read(&dump).unwrap()).await.ok();

        cluster.restart_coordinator(&[("postgres", &server.url())]).await;
        cluster.add_nodes(stored::NODES, |_, _| ()).await;
        cluster.until_healthy().await;
        stored::check_all(&cluster).await;
        cluster.put("new", 1000).await;
        cluster.check("new", 1000).await;
    }
}

#[tokio::test]
#[ignore = "writes stored_postgres/next.sql from the newest stored version, to be renamed and committed"]
async fn write_the_current_version_of_the_tables() {
    let newest = stored::versions().read_dir().unwrap().map(|entry| entry.unwrap().path()).max().unwrap();
    let mut cluster = stored::coordinator_on(&newest).await;
    let server = PostgresServer::start(&cluster.setup.host).await;
    cluster.restart_coordinator(&[("postgres", &server.url())]).await;
    cluster.cli(&["catalog", "import", "export"]).await.ok();
    cluster.coordinator.stop().await;

    let mut pg_dump = tokio::process::Command::from(server.program("pg_dump"));
    pg_dump.args(["--schema=regrow", "--no-owner", &server.url()]);
    let dump = run(&mut pg_dump, &[]).await.ok();
    // Older versions of psql do not know these two commands.
    let lines: Vec<_> =
        dump.lines().filter(|line| !line.starts_with("\\restrict") && !line.starts_with("\\unrestrict")).collect();
    fs::create_dir_all(dump_of("next").parent().unwrap()).unwrap();
    fs::write(dump_of("next"), lines.join("\n")).unwrap();
}
