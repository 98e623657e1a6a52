//! A body is stored exactly, or refused before anything is published.

use base64::{Engine, prelude::BASE64_STANDARD};
use md5::Md5;
use sha2::{Digest, Sha256};
use tokio::io::AsyncWriteExt;

use super::{
    get, start, unfinished_put,
    wire::{Answer, Request, sha256},
};
use crate::harness::{Daemon, Setup, data};

const SIGNED: &str = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD";
const SIGNED_TRAILER: &str = "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER";
const UNSIGNED_TRAILER: &str = "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
const CHUNK: usize = 64 << 10;

fn chunked(gateway: &Daemon, payload: &str, declared_len: usize) -> Request {
    let request = Request::new(&gateway.url, "PUT", "/b/k")
        .header("content-encoding", "aws-chunked")
        .header("x-amz-content-sha256", payload)
        .header("x-amz-decoded-content-length", declared_len);
    if payload == SIGNED { request } else { request.header("x-amz-trailer", "x-amz-checksum-sha256") }
}

fn trailer(payload: &str, body: &[u8]) -> Option<String> {
    (payload != SIGNED).then(|| format!("x-amz-checksum-sha256:{}", BASE64_STANDARD.encode(Sha256::digest(body))))
}

#[tokio::test]
async fn a_chunked_body_is_exact_or_refused() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    for payload in [SIGNED, SIGNED_TRAILER, UNSIGNED_TRAILER] {
        cluster.put("k", 10).await;
        let body = data(payload, 2 * CHUNK + 7);
        let chunks: Vec<&[u8]> = body.chunks(CHUNK).collect();
        let request = chunked(&gateway, payload, body.len());
        let right = trailer(payload, &body);
        let frames = request.frames(&chunks, right.as_deref());

        for kept in 0..frames.len() {
            assert_eq!(request.send(frames[..kept].concat()).await.code(), "IncompleteBody", "{payload} {kept}");
        }
        for declared_len in [body.len() - 1, body.len() + 1] {
            let request = chunked(&gateway, payload, declared_len);
            assert_eq!(request.send(request.frames(&chunks, right.as_deref()).concat()).await.code(), "IncompleteBody");
        }
        let mut flipped = frames.clone();
        flipped[1][CHUNK / 2] ^= 1;
        let expected = if payload == UNSIGNED_TRAILER { "BadDigest" } else { "SignatureDoesNotMatch" };
        assert_eq!(request.send(flipped.concat()).await.code(), expected);
        if let Some(wrong) = trailer(payload, b"other") {
            assert_eq!(request.send(request.frames(&chunks, Some(&wrong)).concat()).await.code(), "BadDigest");
            assert_eq!(request.send(request.frames(&chunks, None).concat()).await.code(), "MalformedTrailerError");
        }
        cluster.check("k", 10).await;

        assert_eq!(request.send(frames.concat()).await.code(), "200");
        let answer = get(&gateway, "/b/k").await;
        assert!(answer.body == body && answer.header("content-encoding").is_none(), "{payload}");
    }
}

#[tokio::test]
async fn a_huge_chunk_is_taken_whether_signed_or_not() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    for (payload, len) in [(UNSIGNED_TRAILER, (8 << 20) + 1), (SIGNED, (8 << 20) + 2)] {
        let body = data("k", len);
        let request = chunked(&gateway, payload, len);
        let frames = request.frames(&[&body], trailer(payload, &body).as_deref());
        assert_eq!(request.send(frames.concat()).await.code(), "200");
        cluster.check("k", len).await;
    }
}

#[tokio::test]
async fn signed_chunks_cannot_be_dropped_swapped_or_stripped_of_their_signatures() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    cluster.put("k", 10).await;
    let request = chunked(&gateway, SIGNED_TRAILER, 2);
    let frames = request.frames(&[b"a", b"b"], trailer(SIGNED_TRAILER, b"ab").as_deref());
    let [first, second, last] = [0, 1, 2].map(|number| String::from_utf8(frames[number].clone()).unwrap());
    let unsigned_trailer = &last[..last.find("x-amz-trailer-signature").unwrap()];
    let forgeries: [&[&str]; 4] = [
        &[&second, &first, &last],
        &[&first, &last],
        &[&first, "1\r\nb\r\n", &last],
        &[&first, &second, unsigned_trailer],
    ];
    for forged in forgeries {
        assert_eq!(request.send(forged.concat()).await.code(), "SignatureDoesNotMatch", "{forged:?}");
    }
    cluster.check("k", 10).await;
}

#[tokio::test]
async fn a_plain_body_that_is_not_as_declared_changes_nothing() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    cluster.put("k", 10).await;
    let put = Request::new(&gateway.url, "PUT", "/b/k");
    for body in ["", "sent"] {
        let signed_other = put.clone().header("x-amz-content-sha256", sha256("signed"));
        assert_eq!(signed_other.send(body).await.code(), "XAmzContentSHA256Mismatch");
    }
    let undecoded = put.clone().header("content-encoding", "aws-chunked");
    assert_eq!(undecoded.send("1\r\na\r\n0\r\n\r\n").await.code(), "InvalidRequest");
    let unknown_checksum = put.clone().header("x-amz-checksum-xxhash64", "AAAAAAAAAAA=");
    assert_eq!(unknown_checksum.send("sent").await.code(), "NotImplemented");
    assert_eq!(Answer::read(put.open((5 << 30) + 1).await).await.code(), "EntityTooLarge");
    let mut cut = unfinished_put(&gateway, b"never whole").await;
    cut.shutdown().await.unwrap();
    assert_ne!(Answer::read(cut).await.code(), "200");

    let delete = Request::new(&gateway.url, "POST", "/b?delete=");
    let xml = "<Delete><Object><Key>k</Key></Object></Delete>";
    let md5 = |text: &str| BASE64_STANDARD.encode(Md5::digest(text));
    for (name, value, code) in [
        ("content-md5", md5("other"), "BadDigest"),
        ("x-amz-checksum-crc32", "AAAAAA==".into(), "BadDigest"),
        ("x-amz-content-sha256", sha256("other"), "XAmzContentSHA256Mismatch"),
    ] {
        assert_eq!(delete.clone().header(name, value).send(xml).await.code(), code);
    }
    cluster.check("k", 10).await;
    assert_eq!(delete.header("content-md5", md5(xml)).send(xml).await.elements("Key"), ["k"]);
    assert_eq!(get(&gateway, "/b/k").await.code(), "NoSuchKey");
}
