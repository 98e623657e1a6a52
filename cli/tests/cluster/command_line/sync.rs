//! `regrow sync`.

use std::{
    fs::{self, File, Permissions},
    os::unix::{
        fs::{PermissionsExt, symlink},
        net::UnixListener,
    },
};

use super::{files_below, keys, sync, write};
use crate::harness::{STRIPE, Setup, data};

#[tokio::test]
async fn only_what_differs_is_copied_in_either_direction() {
    let cluster = Setup::new(6).start().await;
    write(&cluster.path("tree/large"), data("large", STRIPE + 1));
    write(&cluster.path("tree/deep/é r"), "one");
    fs::create_dir(cluster.path("tree/hollow")).unwrap();
    assert_eq!(sync(&cluster, &["./tree", "b/t", "--dry-run"]).await, [3, 0, 0]);
    assert_eq!(cluster.client.buckets().await.unwrap(), []);
    assert_eq!(sync(&cluster, &["./tree", "b/t"]).await, [3, 0, 0]);
    assert_eq!(sync(&cluster, &["tree", "s3://b/t/"]).await, [0, 3, 0]);
    assert_eq!(sync(&cluster, &["b/t", "./copy", "--dry-run", "--delete"]).await, [3, 0, 0]);
    assert!(!cluster.path("copy").exists());
    assert_eq!(sync(&cluster, &["s3://b/t", "copy"]).await, [3, 0, 0]);
    assert_eq!(sync(&cluster, &["s3://b/t", "copy"]).await, [0, 3, 0]);
    assert_eq!(sync(&cluster, &["./copy", "b/t"]).await, [0, 3, 0]);
    assert!(
        cluster.path("copy/hollow").is_dir()
            && fs::read(cluster.path("copy/large")).unwrap() == data("large", STRIPE + 1)
    );

    // A change that keeps the size and the time is found too, and a new time alone copies no bytes.
    let changed = cluster.path("tree/deep/é r");
    let time = fs::metadata(&changed).unwrap().modified().unwrap();
    write(&changed, "two");
    File::open(&changed).unwrap().set_modified(time).unwrap();
    File::open(cluster.path("tree/large")).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    assert_eq!(sync(&cluster, &["./tree", "b/t"]).await, [1, 2, 0]);
    assert_eq!(sync(&cluster, &["b/t", "./copy"]).await, [1, 2, 0]);
    assert_eq!(fs::read(cluster.path("copy/deep/é r")).unwrap(), b"two");
    assert_eq!(fs::metadata(cluster.path("copy/deep/é r")).unwrap().modified().unwrap(), time);
}

#[tokio::test]
async fn files_with_one_size_and_one_fixed_time_are_told_apart() {
    let cluster = Setup::new(6).start().await;
    for version in ["v1", "v2"] {
        let path = cluster.path(version).join("f");
        write(&path, version);
        File::open(path).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    }
    assert_eq!(sync(&cluster, &["./v1", "b"]).await, [1, 0, 0]);
    assert_eq!(sync(&cluster, &["b", "./copy"]).await, [1, 0, 0]);
    assert_eq!(sync(&cluster, &["./v2", "b"]).await, [1, 0, 0]);
    fs::set_permissions(cluster.path("copy/f"), Permissions::from_mode(0o600)).unwrap();
    for folder in ["./copy", "./v1"] {
        assert_eq!(sync(&cluster, &["b", folder]).await, [1, 0, 0]);
        assert_eq!(fs::read(cluster.path(folder).join("f")).unwrap(), b"v2");
    }
}

#[tokio::test]
async fn a_round_trip_keeps_links_to_files_and_names_like_those_of_drafts() {
    let cluster = Setup::new(6).start().await;
    write(&cluster.path("tree/.regrow-notes.part"), "notes");
    symlink(".regrow-notes.part", cluster.path("tree/link")).unwrap();
    cluster.put(".regrow-0123456789ab.part", 1).await;
    assert_eq!(sync(&cluster, &["./tree", "b", "--delete"]).await, [2, 0, 0]);
    assert_eq!(sync(&cluster, &["b", "./tree", "--delete"]).await, [1, 2, 0]);
    assert!(cluster.path("tree/link").is_symlink());
}

#[tokio::test]
async fn a_file_that_has_become_a_folder_or_the_reverse_is_replaced_only_with_delete() {
    let cluster = Setup::new(6).start().await;
    for key in ["now-a-file", "now-a-folder/deep/file"] {
        cluster.put(key, 10).await;
    }
    let before = ["now-a-file/inner", "now-a-folder"];
    for name in before {
        write(&cluster.path("copy").join(name), "old");
    }
    cluster.cli(&["sync", "b", "./copy", "--dry-run"]).await.fails_with("2 objects failed");
    assert!(cluster.cli(&["sync", "b", "./copy"]).await.stderr.contains("only --delete replaces it"));
    assert_eq!(sync(&cluster, &["b", "./copy", "--delete", "--dry-run"]).await, [2, 0, 3]);
    assert_eq!(files_below(&cluster.path("copy")), before);
    assert_eq!(sync(&cluster, &["b", "./copy", "--delete"]).await, [2, 0, 3]);
    assert_eq!(files_below(&cluster.path("copy")), keys(&cluster).await);
}

#[tokio::test]
async fn objects_from_other_writers_are_compared_by_their_bytes() {
    let cluster = Setup::new(6).start().await;
    cluster.put("whole", 1000).await;
    let upload = cluster.client.put("b", "parts").multipart().await.unwrap();
    let (first, second) = tokio::try_join!(upload.put_part(1, &b"one "[..]), upload.put_part(2, &b"two"[..])).unwrap();
    upload.complete(&[(1, first.etag), (2, second.etag)], None).await.unwrap();
    write(&cluster.path("tree/whole"), data("whole", 1000));
    write(&cluster.path("tree/parts"), "one two");
    assert_eq!(sync(&cluster, &["./tree", "b"]).await, [0, 2, 0]);
    write(&cluster.path("tree/parts"), "one too");
    assert_eq!(sync(&cluster, &["b", "./tree"]).await, [1, 1, 0]);
}

#[tokio::test]
async fn an_object_that_was_rewritten_with_its_old_metadata_is_not_taken_for_its_file() {
    let cluster = Setup::new(6).start().await;
    let rewrite = async |bytes: &[u8]| {
        let attributes = cluster.client.stat("b", "f").await.unwrap().attributes;
        cluster.client.put("b", "f").attributes(attributes).send(bytes).await.unwrap();
    };
    write(&cluster.path("tree/f"), "one");
    assert_eq!(sync(&cluster, &["./tree", "b"]).await, [1, 0, 0]);

    rewrite(b"two").await;
    assert_eq!(sync(&cluster, &["./tree", "b"]).await, [1, 0, 0]);
    assert_eq!(cluster.cli(&["get", "b/f", "-"]).await.ok(), "one");

    rewrite(b"six").await;
    assert_eq!(sync(&cluster, &["b", "./tree"]).await, [1, 0, 0]);
    assert_eq!(fs::read(cluster.path("tree/f")).unwrap(), b"six");

    // The file is now marked as a copy, and the object's time and size stay as they are.
    rewrite(b"ten").await;
    assert_eq!(sync(&cluster, &["b", "./tree"]).await, [1, 0, 0]);
    assert_eq!(fs::read(cluster.path("tree/f")).unwrap(), b"ten");
}

#[tokio::test]
async fn nothing_is_deleted_unless_all_of_the_source_was_read() {
    let mut cluster = Setup::new(6).start().await;
    for key in ["t/extra", "t/linked/file", "t-other"] {
        cluster.put(key, 10).await;
    }
    // It is too large to be kept as whole copies, so it cannot be read without half of the nodes.
    write(&cluster.path("tree/kept"), "kept".repeat(50_000));
    let up = ["sync", "./tree", "b/t", "--delete"];
    symlink("nowhere", cluster.path("tree/linked")).unwrap();
    cluster.cli(&up).await.fails_with("nothing was deleted");
    fs::remove_file(cluster.path("tree/linked")).unwrap();
    let _socket = UnixListener::bind(cluster.path("tree/socket")).unwrap();
    assert!(cluster.cli(&up).await.stderr.contains("is a socket"));
    fs::remove_file(cluster.path("tree/socket")).unwrap();
    cluster.cli(&["sync", "./missing", "b/t", "--delete"]).await.fails_with("cannot read");
    assert!(cluster.cli(&[&up[..], &["--dry-run"]].concat()).await.ok().contains("would delete extra"));
    assert_eq!(keys(&cluster).await, ["t-other", "t/extra", "t/kept", "t/linked/file"]);
    assert_eq!(sync(&cluster, &up[1..]).await, [0, 1, 2]);
    assert_eq!(keys(&cluster).await, ["t-other", "t/kept"]);

    write(&cluster.path("copy/old/extra"), "extra");
    write(&cluster.path("blocked/kept/inner"), "inner");
    cluster.cli(&["sync", "b/misspelt", "./copy", "--delete"]).await.fails_with("there is no object under");
    for node in &mut cluster.nodes[..3] {
        node.kill().await;
    }
    cluster.cli(&["sync", "b/t", "./copy", "--delete"]).await.fails_with("nothing was deleted");
    assert_eq!(files_below(&cluster.path("copy")), ["old/extra"]);
    cluster.cli(&["sync", "b/t", "./blocked", "--delete"]).await.fails_with("nothing was deleted");
    assert_eq!(files_below(&cluster.path("blocked")), ["kept/inner"]);
    for node in &mut cluster.nodes[..3] {
        node.start().await;
    }
    assert_eq!(sync(&cluster, &["b/t", "./copy", "--delete"]).await, [1, 0, 2]);
    assert!(!cluster.path("copy/old").exists());
}

#[tokio::test]
async fn no_key_and_no_link_makes_it_write_or_delete_outside_its_folder() {
    let cluster = Setup::new(6).start().await;
    let outside = cluster.path("jail/outside");
    write(&outside.join("precious"), "x");
    fs::create_dir(cluster.path("jail/in")).unwrap();
    symlink(&outside, cluster.path("jail/in/link")).unwrap();
    symlink(outside.join("precious"), cluster.path("jail/in/planted")).unwrap();
    let absolute = format!("e/{}/absolute", outside.display());
    let escapes = ["e/../up", "e/x/../../up", &absolute, "e/link/precious", "e/nul\0"];
    for key in escapes.iter().chain(&["e/planted"]) {
        cluster.put(key, 2).await;
    }
    for folder in ["e/../folder/", "e/link/folder/"] {
        cluster.put(folder, 0).await;
    }
    cluster.cli(&["sync", "b/e", "./jail/in", "--delete"]).await.fails_with("7 objects failed");
    assert_eq!(files_below(&cluster.path("jail")), ["in/planted", "outside/precious"]);
    assert!(!cluster.path("jail/folder").exists() && !outside.join("folder").exists());

    cluster.put("f/only", 1).await;
    assert_eq!(sync(&cluster, &["b/f", "./jail/in", "--delete"]).await, [1, 0, 2]);
    assert_eq!(fs::read(outside.join("precious")).unwrap(), b"x");
}

#[tokio::test]
async fn sides_that_could_mean_two_things_are_refused() {
    let cluster = Setup::new(0).start().await;
    cluster.cli(&["sync", "a", "b"]).await.fails_with("`./a s3://b` to upload, or `s3://a ./b` to download");
    cluster.cli(&["sync", "./a", "/b"]).await.fails_with("both sides are local");
    cluster.cli(&["sync", "s3://a", "s3://b"]).await.fails_with("regrow cp -r");
    cluster.cli(&["sync", "s3://a", ""]).await.fails_with("neither side can be empty");
}

#[tokio::test]
async fn every_upload_gets_the_media_type_of_its_keys_extension() {
    let cluster = Setup::new(6).start().await;
    let types = [("index.HTML", Some("text/html")), ("a.b/logo.svg", Some("image/svg+xml")), ("v1.css/plain", None)];
    types.iter().for_each(|(name, _)| write(&cluster.path("site").join(name), "one"));
    fs::create_dir(cluster.path("site/empty.css")).unwrap();
    let type_of = async |key: &str| cluster.client.stat("b", key).await.unwrap().attributes.content_type;
    sync(&cluster, &["./site", "b/synced"]).await;
    cluster.cli(&["put", "-r", "site", "b/put"]).await.ok();
    for prefix in ["synced", "put"] {
        for (name, expected) in types.into_iter().chain([("empty.css/", None)]) {
            assert_eq!(type_of(&format!("{prefix}/{name}")).await.as_deref(), expected, "{prefix}/{name}");
        }
    }
    cluster.cli(&["put", "site/index.HTML", "b/chosen.html", "--content-type", "text/plain"]).await.ok();
    assert_eq!(type_of("chosen.html").await.as_deref(), Some("text/plain"));
}
