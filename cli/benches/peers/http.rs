//! The load generator for S3, and for SeaweedFS's filer: one HTTP/1 connection that is kept open.
//!
//! It signs the headers of each S3 request, leaves the body unsigned, and throws away what it reads.

use bytes::Bytes;
use http_body_util::{BodyExt, Full};
use hyper::{Request, client::conn::http1::SendRequest};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::{load::Session, s3_wire};

/// S3 allows no name as short as the one that the library is given.
pub const S3_BUCKET: &str = "bench";

#[derive(Clone, Copy)]
pub enum Dialect {
    S3,
    Filer,
}

pub struct Connection {
    sender: SendRequest<Full<Bytes>>,
    address: String,
    dialect: Dialect,
}

impl Connection {
    pub async fn open(address: &str, dialect: Dialect) -> Result<Self, String> {
        let stream = TcpStream::connect(address).await.map_err(|error| error.to_string())?;
        stream.set_nodelay(true).unwrap();
        let (sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await.unwrap();
        tokio::spawn(connection);
        Ok(Self { sender, address: address.into(), dialect })
    }

    /// Returns the length of the answer. In S3, an empty key stands for the bucket.
    pub async fn send(&mut self, method: &'static str, key: &str, body: Bytes) -> Result<usize, String> {
        let request = self.head(method, key).body(Full::new(body)).unwrap();
        self.sender.ready().await.map_err(|error| error.to_string())?;
        let mut response = self.sender.send_request(request).await.map_err(|error| error.to_string())?;
        let mut len = 0;
        while let Some(frame) = response.frame().await {
            len += frame.unwrap().data_ref().map_or(0, Bytes::len);
        }
        if response.status().is_success() { Ok(len) } else { Err(response.status().to_string()) }
    }

    fn head(&self, method: &'static str, key: &str) -> hyper::http::request::Builder {
        let head = Request::builder().method(method);
        match self.dialect {
            Dialect::Filer => {
                let query = if method == "PUT" { "?fsync=true" } else { "" };
                head.uri(format!("/b/{key}{query}")).header("host", &self.address)
            }
            Dialect::S3 => {
                let target = format!("/{S3_BUCKET}/{key}");
                let signed = s3_wire::Request::new(&self.address, method, &target);
                signed.headers_with_signature().fold(head.uri(target), |head, (name, value)| head.header(name, value))
            }
        }
    }
}

impl Session for Connection {
    async fn put(&mut self, key: &str, body: Bytes) {
        self.send("PUT", key, body).await.unwrap();
    }

    async fn get(&mut self, key: &str) -> usize {
        self.send("GET", key, Bytes::new()).await.unwrap()
    }
}
