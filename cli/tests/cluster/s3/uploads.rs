//! Uploads in parts, while gateways die and parts are sent again.

use std::time::Instant;

use md5::{Digest, Md5};
use tokio::io::AsyncWriteExt;

use super::{
    get, start,
    wire::{Answer, Request},
};
use crate::harness::{Cluster, Daemon, Setup, data, until};

const PART: usize = 20_000;
const ROUNDS: u32 = 8;

/// An upload of one part.
struct Upload {
    url: String,
    key: String,
    id: String,
    part: Vec<u8>,
}

impl Upload {
    async fn start(gateway: &Daemon, key: &str) -> Self {
        let started = Request::new(&gateway.url, "POST", &format!("/b/{key}?uploads=")).send("").await;
        let id = started.elements("UploadId")[0].into();
        let upload = Self { url: gateway.url.clone(), key: key.into(), id, part: data(key, PART) };
        assert_eq!(upload.part_request().send(&upload.part).await.code(), "200");
        upload
    }

    fn request(&self, method: &'static str) -> Request {
        Request::new(&self.url, method, &format!("/b/{}?uploadId={}", self.key, self.id))
    }

    fn part_request(&self) -> Request {
        Request::new(&self.url, "PUT", &format!("/b/{}?partNumber=1&uploadId={}", self.key, self.id))
    }

    fn completion(&self) -> String {
        let part = format!("<PartNumber>1</PartNumber><ETag>{}</ETag>", hex::encode(Md5::digest(&self.part)));
        format!("<CompleteMultipartUpload><Part>{part}</Part></CompleteMultipartUpload>")
    }

    async fn complete(&self) -> Answer {
        self.request("POST").send(self.completion()).await
    }

    /// Whether its object exists. If so it must be whole, and match its ETag.
    async fn is_committed(&self, gateway: &Daemon) -> bool {
        let answer = get(gateway, &format!("/b/{}", self.key)).await;
        if answer.code() == "NoSuchKey" {
            return false;
        }
        let etag = format!("\"{}-1\"", hex::encode(Md5::digest(Md5::digest(&self.part))));
        assert!(answer.body == self.part, "{} is not whole: {}", self.key, answer.code());
        assert_eq!(answer.header("etag"), Some(&*etag));
        true
    }
}

/// Waits until the shards of all but so many objects of one stripe have been collected.
async fn until_only_objects_remain(cluster: &Cluster, objects: usize) {
    let what = format!("the nodes hold the shards of {objects} objects");
    let expected = 6 * objects as u64;
    cluster.until_status(&what, |status| status.nodes.iter().map(|node| node.shards).sum::<u64>() == expected).await;
}

#[tokio::test]
async fn a_gateway_killed_while_completing_leaves_a_whole_object_or_none() {
    let (cluster, mut gateway) = start(Setup::new(6).with("grace", "2s")).await;
    let timed = Upload::start(&gateway, "timed").await;
    let started = Instant::now();
    assert_eq!(timed.complete().await.code(), "200");
    let took = started.elapsed();

    let mut uploads = vec![(timed, true), (Upload::start(&gateway, "never-completed").await, false)];
    for round in 0..ROUNDS {
        let upload = Upload::start(&gateway, &format!("k{round}")).await;
        let mut completing = upload.request("POST").open(upload.completion().len() as u64).await;
        completing.write_all(upload.completion().as_bytes()).await.unwrap();
        // The kills are spread over the time that a completion takes.
        tokio::time::sleep(took * round / ROUNDS).await;
        gateway.kill().await;
        uploads.push((upload, Answer::read(completing).await.code() == "200"));
        gateway.start().await;
    }

    let listed = get(&gateway, "/b?uploads=").await;
    let mut committed = Vec::new();
    for (upload, acknowledged) in uploads {
        let is_listed = listed.elements("UploadId").contains(&&*upload.id);
        assert!(!(is_listed && acknowledged), "{} is completed and still listed", upload.key);
        let aborted = upload.request("DELETE").send("").await.code() == "204";
        assert!(is_listed || !aborted, "{} was open and not listed", upload.key);
        assert_eq!(upload.is_committed(&gateway).await, !aborted);
        assert_eq!(upload.complete().await.code(), if aborted { "NoSuchUpload" } else { "200" });
        committed.extend((!aborted).then_some(upload));
    }
    until_only_objects_remain(&cluster, committed.len()).await;
    for upload in committed {
        assert!(upload.is_committed(&gateway).await);
    }
}

#[tokio::test]
async fn a_part_sent_again_while_completing_never_gets_into_the_object() {
    let (cluster, gateway) = start(Setup::new(6).with("grace", "2s")).await;
    let other = data("other", PART);
    let mut committed = Vec::new();
    for round in 0..ROUNDS {
        let mut upload = Upload::start(&gateway, &format!("k{round}")).await;
        let mut resend = upload.part_request().open(PART as u64).await;
        resend.write_all(&other[..PART - 1]).await.unwrap();
        super::until_transfers(&gateway, 1.0).await;
        let finish = async {
            resend.write_all(&other[PART - 1..]).await.unwrap();
            Answer::read(resend).await
        };
        // Each order once, and then races.
        let (resent, completed) = match round {
            0 => (finish.await, upload.complete().await),
            1 => {
                let completed = upload.complete().await;
                (finish.await, completed)
            }
            _ => tokio::join!(finish, upload.complete()),
        };
        match (resent.code(), completed.code()) {
            ("NoSuchUpload", "200") => {}
            ("200", "InvalidPart") => {
                assert!(!upload.is_committed(&gateway).await);
                upload.part = other.clone();
                assert_eq!(upload.complete().await.code(), "200");
            }
            outcome => panic!("exactly one of the two must win: {outcome:?}"),
        }
        committed.push(upload);
    }
    until_only_objects_remain(&cluster, committed.len()).await;
    for upload in committed {
        assert!(upload.is_committed(&gateway).await);
    }
}

#[tokio::test]
async fn a_stale_upload_expires() {
    let (cluster, gateway) = start(Setup::new(6).with("grace", "2s").with("upload_expiry", "3s")).await;
    let upload = Upload::start(&gateway, "k").await;
    until("the upload is no longer listed", async || match get(&gateway, "/b?uploads=").await {
        listed if listed.code() == "200" && listed.elements("UploadId").is_empty() => Ok(()),
        listed => Err(String::from_utf8_lossy(&listed.body).into()),
    })
    .await;
    assert_eq!(upload.complete().await.code(), "NoSuchUpload");
    until_only_objects_remain(&cluster, 0).await;
}
