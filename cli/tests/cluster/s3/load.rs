//! Many requests at once, slow clients, and bodies past their limits.

use std::{convert::Infallible, io::ErrorKind};

use bytes::Bytes;
use futures::{SinkExt, StreamExt, channel::mpsc, future::join_all, stream::FuturesUnordered};
use http_body_util::{Full, StreamBody};
use hyper::{
    body::{Body, Frame},
    client::conn::http2::{SendRequest, handshake},
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use regrow_client::KeyRights;
use tokio::{io::AsyncWriteExt, net::TcpStream};

use super::{
    get, start, until_transfers,
    wire::{Answer, Credentials, Request},
};
use crate::harness::{Daemon, Setup, data};

const MIB: usize = 1 << 20;
const DELETION: &str = "<Delete><Object><Key>k</Key></Object></Delete>";

async fn connect_http2<B>(gateway: &Daemon) -> SendRequest<B>
where
    B: Body<Data = Bytes, Error = Infallible> + Send + Unpin + 'static,
{
    let stream = TokioIo::new(TcpStream::connect(gateway.address()).await.unwrap());
    let (sender, connection) = handshake(TokioExecutor::new(), stream).await.unwrap();
    tokio::spawn(connection);
    sender
}

fn put<B>(gateway: &Daemon, target: &str, body: B) -> hyper::Request<B> {
    let signed = Request::new(&gateway.url, "PUT", target);
    let request = hyper::Request::put(format!("{}{target}", gateway.url));
    signed
        .headers_with_signature()
        .fold(request, |request, (name, value)| request.header(name, value))
        .body(body)
        .unwrap()
}

/// Behind a proxy on this host, and with patience for any stall.
fn behind_a_proxy() -> Setup {
    Setup::new(6).with("s3_stall_timeout", "1h").with("s3_trusted_proxies", "127.0.0.0/8")
}

#[tokio::test]
async fn uploads_that_wait_do_not_stall_a_running_one_on_the_same_http2_connection() {
    let (cluster, gateway) = start(Setup::new(6).with("s3_max_transfers", 1)).await;
    let sender = connect_http2(&gateway).await;
    let body = Bytes::from(data("k", 16 * MIB));
    let upload = |key: &str| sender.clone().send_request(put(&gateway, &format!("/b/{key}"), Full::new(body.clone())));

    // It has its slot, and cannot get far until the coordinator answers.
    cluster.coordinator.signal(rustix::process::Signal::STOP);
    let running = upload("k");
    until_transfers(&gateway, 1.0).await;
    let mut waiting: FuturesUnordered<_> = (0..100).map(|number| upload(&format!("waiting{number}"))).collect();
    cluster.coordinator.signal(rustix::process::Signal::CONT);
    tokio::select! {
        biased;
        answer = running => assert_eq!(answer.unwrap().status(), 200),
        answer = waiting.next() => panic!("an upload that waited has ended first: {answer:?}"),
    }
    cluster.check("k", body.len()).await;
}

#[tokio::test]
async fn a_client_whose_uploads_stall_keeps_nobody_else_waiting() {
    let (cluster, gateway) = start(behind_a_proxy()).await;
    let other_key = cluster.client.admin().create_key("other", ["b"], KeyRights::ReadWrite).await.unwrap();
    cluster.put("k", 1000).await;
    let put = Request::new(&gateway.url, "PUT", "/b/new");
    let _small = join_all((0..128).map(|_| put.open(MIB as u64))).await;
    let _large = join_all((0..32).map(|_| put.open(2 * MIB as u64))).await;
    until_transfers(&gateway, 96.0 + 24.0).await;

    assert_eq!(get(&gateway, "/b/k").await.body, data("k", 1000));
    let with_another_key = put.clone().signed_by(&Credentials::of(&other_key));
    let from_another_host = put.clone().header("x-forwarded-for", "192.0.2.1");
    for put in [with_another_key, from_another_host] {
        for len in [1000, 2 * MIB] {
            assert_eq!(put.send(data("new", len)).await.code(), "200");
        }
    }
}

#[tokio::test]
async fn a_long_document_is_not_asked_for_until_the_budget_has_room_for_it() {
    let (_cluster, gateway) = start(behind_a_proxy()).await;
    let delete = Request::new(&gateway.url, "POST", "/b?delete=");
    let head = delete.head(&format!("content-length: {}\r\nexpect: 100-continue", 8 * MIB));
    let mut admitted = Vec::new();
    for _ in 0..6 {
        let stream = delete.connect(head.as_bytes()).await;
        stream.peek(&mut [0]).await.unwrap();
        admitted.push(stream);
    }
    let waiting = delete.connect(head.as_bytes()).await;
    let from_another_host = delete.clone().header("x-forwarded-for", "192.0.2.1");
    assert_eq!(from_another_host.send(DELETION).await.code(), "200");
    assert_eq!(waiting.try_read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);

    admitted.pop();
    let mut start = [0; 12];
    waiting.peek(&mut start).await.unwrap();
    assert_eq!(&start, b"HTTP/1.1 100");
}

#[tokio::test]
async fn a_client_that_sends_all_of_a_refused_body_before_it_reads_gets_the_error() {
    let (_cluster, gateway) = start(Setup::new(6)).await;
    // More than the sockets between them can hold.
    let body = vec![b' '; 64 * MIB];
    let declared = format!("content-length: {}", body.len());
    let chunk_start = format!("{:x}\r\n", body.len());
    for (method, target, framing, start, code) in [
        ("POST", "/b?delete=", &*declared, "", "MaxMessageLengthExceeded"),
        ("POST", "/b?delete=", "transfer-encoding: chunked", &*chunk_start, "MaxMessageLengthExceeded"),
        ("PUT", "/b?policy=", &*declared, "", "MaxMessageLengthExceeded"),
        ("PUT", "/b/k", "content-length: 6000000000", "", "EntityTooLarge"),
        ("PUT", "/absent/k", &*declared, "", "NoSuchBucket"),
    ] {
        let request = Request::new(&gateway.url, method, target);
        let mut stream = request.connect((request.head(framing) + start).as_bytes()).await;
        stream.write_all(&body).await.unwrap_or_else(|error| panic!("{target} with {framing}: {error}"));
        assert_eq!(Answer::read(stream).await.code(), code, "{target} with {framing}");
    }
}

#[tokio::test]
async fn an_http2_client_can_send_all_of_a_refused_body() {
    let (_cluster, gateway) = start(Setup::new(6)).await;
    for (target, status) in [("/absent/k", 404), ("/b?policy=", 400)] {
        let (mut frames, body) = mpsc::channel(0);
        let mut request = put(&gateway, target, StreamBody::new(body));
        request.headers_mut().insert("content-length", (32 * MIB).into());
        let answer = connect_http2(&gateway).await.send_request(request);
        for _ in 0..32 {
            frames.send(Ok(Frame::data(Bytes::from(vec![b' '; MIB])))).await.expect("the stream is not reset");
        }
        drop(frames);
        assert_eq!(answer.await.unwrap().status(), status);
    }
}
