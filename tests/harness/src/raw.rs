//! Calls below the client library: any gRPC method or HTTP route, with any token.

use std::time::Duration;

use regrow_proto::id::RequestId;
use regrow_transport::connect::{Connector, Tls, Token};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};
use tonic::{
    Code, Status,
    codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
    transport::Channel,
};

use super::Daemon;

/// Credentials, and a connection to one daemon.
pub struct Caller {
    pub connector: Connector,
    pub channel: Channel,
}

impl Caller {
    pub fn new(daemon: &Daemon, token: Option<&str>, tls: Option<Tls>) -> Self {
        let connector = Connector::new(token.map(|token| Token::new(token).unwrap()).as_ref(), tls);
        Self { channel: connector.channel(daemon.address(), Duration::from_secs(60)).unwrap(), connector }
    }

    pub fn request<T>(&self, message: T) -> tonic::Request<T> {
        self.connector.request(RequestId::random(), message)
    }

    /// Calls a method with one empty message, and gives the code with which the answer begins.
    pub async fn call(&self, path: &str) -> Code {
        let mut grpc = tonic::client::Grpc::new(self.channel.clone());
        grpc.ready().await.unwrap();
        let answer = grpc.server_streaming(self.request(Vec::new()), path.parse().unwrap(), Raw).await;
        answer.map_or_else(|status| status.code(), |_| Code::Ok)
    }
}

/// Writes messages as they are given, and passes over the answers.
pub struct Raw;

impl Codec for Raw {
    type Encode = Vec<u8>;
    type Decode = ();
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, message: Vec<u8>, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        bytes::BufMut::put_slice(out, &message);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = ();
    type Error = Status;

    fn decode(&mut self, answer: &mut DecodeBuf<'_>) -> Result<Option<()>, Status> {
        bytes::Buf::advance(answer, bytes::Buf::remaining(answer));
        Ok(Some(()))
    }
}

#[derive(Debug)]
pub struct Page {
    pub code: u16,
    pub head: String,
    pub body: String,
}

/// One plain HTTP request; `line` is like `GET /metrics`.
pub async fn fetch(daemon: &Daemon, line: &str, authorization: Option<&str>) -> Page {
    fetch_from(daemon.address(), line, authorization).await
}

pub async fn fetch_from(address: &str, line: &str, authorization: Option<&str>) -> Page {
    let mut stream = TcpStream::connect(address).await.unwrap();
    let header = authorization.map(|value| format!("Authorization: {value}\r\n")).unwrap_or_default();
    stream.write_all(format!("{line} HTTP/1.0\r\n{header}\r\n").as_bytes()).await.unwrap();
    let mut answer = String::new();
    stream.read_to_string(&mut answer).await.unwrap();
    let (head, body) = answer.split_once("\r\n\r\n").unwrap();
    Page { code: head.split(' ').nth(1).unwrap().parse().unwrap(), head: head.into(), body: body.into() }
}
