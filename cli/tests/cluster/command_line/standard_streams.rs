//! `-` for standard input and output.

use tokio::process::Command;

use crate::{
    harness::{CODED, Daemon, Setup, run},
    operations::recover::switch_catalog,
};

#[tokio::test]
async fn the_catalog_goes_out_and_comes_back_through_pipes() {
    let mut cluster = Setup::new(6).start().await;
    cluster.put("k", 1000).await;
    let exported = cluster.cli(&["catalog", "export", "-"]).await;
    assert!(exported.success && !cluster.path("-").exists(), "{}", exported.stderr);
    switch_catalog(&mut cluster, "empty").await;
    let import = async |export: &[u8]| run(&mut cluster.command(&["catalog", "import", "-"]), export).await;
    import(&exported.stdout[..exported.stdout.len() - 1]).await.fails_with("cut short");
    import(&exported.stdout).await.ok();
    cluster.until_healthy().await;
    cluster.check("k", 1000).await;
}

#[tokio::test]
async fn standard_input_is_any_one_file_and_never_two() {
    let cluster = Setup::new(6).with("token", "the-token").start().await;
    cluster.put("k", 1000).await;
    let piping = async |args: &[&str], input: &str| {
        run(cluster.command(args).env_remove("REGROW_TOKEN"), input.as_bytes()).await
    };
    assert!(piping(&["ls", "b", "--token-file", "-"], "the-token\nanother\n").await.ok().contains('k'));
    assert!(piping(&["ls", "b", "--config", "-"], "token = 'the-token'").await.ok().contains('k'));
    for args in [
        &["put", "-", "b/k", "--token-file", "-"][..],
        &["put", "/dev/stdin", "b/k", "--token-file", "-"],
        &["put", "-", "b/k", "--token-file", "/dev/stdin"],
        &["ls", "--token-file", "-", "--tls-ca", "-"],
    ] {
        piping(args, "the-token").await.fails_with("only one file can be standard input");
    }
    cluster.check("k", 1000).await;
    piping(&["dev", "--token-file", "-"], "the-token").await.fails_with("cannot be standard input here");
}

#[tokio::test]
async fn a_node_that_reopens_its_store_keeps_the_settings_that_came_through_a_pipe() {
    let mut cluster = Setup::new(5).with("token", "the-token").start().await;
    let pipe = cluster.path("token");
    run(Command::new("mkfifo").arg(&pipe), &[]).await.ok();
    let with_the_pipe = |_, node: &mut Daemon| {
        node.survive_failing_writes();
        node.settings.remove("token");
        node.set("token_file", pipe.display());
    };
    let (written, ()) = tokio::join!(tokio::fs::write(&pipe, "the-token"), cluster.add_nodes(1, with_the_pipe));
    written.unwrap();
    // A write to an open volume fails the store, and a failure to begin a volume does not.
    cluster.put("opens a volume", CODED).await;
    cluster.until_status("each node has its shard", |status| status.nodes.iter().all(|node| node.shards == 1)).await;
    cluster.nodes[5].fail_writes();
    cluster.put("k", CODED).await;
    cluster.until_notice("File too large").await;
    cluster.nodes[5].lift_limits();
    cluster.until_healthy().await;
    assert!(cluster.nodes[5].log().contains("opens the store afresh"));
}
