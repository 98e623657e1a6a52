//! An S3 client that signs as the specification says and sends exactly the bytes it is given.

use std::{collections::BTreeMap, time::SystemTime};

use hmac::{Hmac, KeyInit, Mac};
use regrow_client::NewKey;
use sha2::{Digest, Sha256};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

pub const ACCESS_KEY: &str = "tester";
pub const SECRET_KEY: &str = "tester-secret";

pub fn sha256(bytes: impl AsRef<[u8]>) -> String {
    hex::encode(Sha256::digest(bytes))
}

#[derive(Clone)]
pub struct Request {
    method: &'static str,
    /// A path and a sorted query, with nothing in them that needs escaping.
    target: String,
    headers: BTreeMap<String, String>,
    date: String,
    region: &'static str,
    key: Credentials,
}

#[derive(Clone)]
pub struct Credentials {
    pub access_key: String,
    pub secret_key: String,
}

impl Credentials {
    pub fn of(key: &NewKey) -> Self {
        Self { access_key: key.info.access_key.clone(), secret_key: key.secret_key.clone() }
    }
}

impl Request {
    pub fn new(url: &str, method: &'static str, target: &str) -> Self {
        let date = humantime::format_rfc3339_seconds(SystemTime::now()).to_string().replace(['-', ':'], "");
        Self {
            method,
            target: target.into(),
            headers: BTreeMap::new(),
            date: date.clone(),
            region: "us-east-1",
            key: Credentials { access_key: ACCESS_KEY.into(), secret_key: SECRET_KEY.into() },
        }
        .header("host", url.trim_start_matches("http://"))
        .header("x-amz-date", date)
        .header("x-amz-content-sha256", "UNSIGNED-PAYLOAD")
    }

    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.insert(name.into(), value.to_string());
        self
    }

    pub fn signed_by(self, key: &Credentials) -> Self {
        Self { key: key.clone(), ..self }
    }

    pub fn in_region(self, region: &'static str) -> Self {
        Self { region, ..self }
    }

    fn scope(&self) -> String {
        format!("{}/{}/s3/aws4_request", &self.date[..8], self.region)
    }

    fn sign(&self, algorithm: &str, text: &str) -> String {
        let mac = |key: Vec<u8>, text: &str| {
            Hmac::<Sha256>::new_from_slice(&key).unwrap().chain_update(text).finalize().into_bytes().to_vec()
        };
        let key = self.scope().split('/').fold(format!("AWS4{}", self.key.secret_key).into_bytes(), mac);
        hex::encode(mac(key, &format!("{algorithm}\n{}\n{}\n{text}", self.date, self.scope())))
    }

    fn signed_headers(&self) -> String {
        self.headers.keys().cloned().collect::<Vec<_>>().join(";")
    }

    fn signature(&self) -> String {
        let (path, query) = self.target.split_once('?').unwrap_or((&self.target, ""));
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
        let canonical =
            [self.method, path, query, &headers, &self.signed_headers(), &self.headers["x-amz-content-sha256"]];
        self.sign("AWS4-HMAC-SHA256", &sha256(canonical.join("\n")))
    }

    /// The frames of an `aws-chunked` body: one for each chunk, and the last with the trailer.
    /// They are signed if the request's `x-amz-content-sha256` says so.
    pub fn frames(&self, chunks: &[&[u8]], trailer: Option<&str>) -> Vec<Vec<u8>> {
        let signed = self.headers["x-amz-content-sha256"].contains("HMAC");
        let mut signature = self.signature();
        let mut head = |chunk: &[u8]| {
            signature =
                self.sign("AWS4-HMAC-SHA256-PAYLOAD", &format!("{signature}\n{}\n{}", sha256(""), sha256(chunk)));
            let extension = if signed { format!(";chunk-signature={signature}") } else { String::new() };
            format!("{:x}{extension}\r\n", chunk.len())
        };
        let mut frames: Vec<_> = chunks.iter().map(|chunk| [head(chunk).as_bytes(), chunk, b"\r\n"].concat()).collect();
        let mut last = head(b"");
        if let Some(trailer) = trailer {
            last += &format!("{trailer}\r\n");
            if signed {
                let text = format!("{signature}\n{}", sha256(format!("{trailer}\n")));
                last += &format!("x-amz-trailer-signature:{}\r\n", self.sign("AWS4-HMAC-SHA256-TRAILER", &text));
            }
        }
        frames.push((last + "\r\n").into());
        frames
    }

    /// Its headers, and the one that signs them.
    pub fn headers_with_signature(&self) -> impl Iterator<Item = (String, String)> {
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={}/{}, SignedHeaders={}, Signature={}",
            self.key.access_key,
            self.scope(),
            self.signed_headers(),
            self.signature()
        );
        self.headers.clone().into_iter().chain([("authorization".into(), authorization)])
    }

    /// Its head as it goes on the wire. `framing` has the lines that say how its body and its connection end.
    pub fn head(&self, framing: &str) -> String {
        let headers: String =
            self.headers_with_signature().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("{} {} HTTP/1.1\r\n{headers}{framing}\r\n\r\n", self.method, self.target)
    }

    /// Connects to its host, and sends these bytes.
    pub async fn connect(&self, bytes: &[u8]) -> TcpStream {
        let mut stream = TcpStream::connect(&self.headers["host"]).await.unwrap();
        stream.set_nodelay(true).unwrap();
        stream.write_all(bytes).await.unwrap();
        stream
    }

    /// Connects and sends the head of a request whose body has `len` bytes.
    pub async fn open(&self, len: u64) -> TcpStream {
        self.connect(self.head(&format!("content-length: {len}\r\nconnection: close")).as_bytes()).await
    }

    /// Sends it without a signature or a body.
    pub async fn send_unsigned(&self) -> Answer {
        let head = format!(
            "{} {} HTTP/1.1\r\nhost: {}\r\nconnection: close\r\n\r\n",
            self.method, self.target, self.headers["host"]
        );
        Answer::read(self.connect(head.as_bytes()).await).await
    }

    pub async fn send(&self, body: impl AsRef<[u8]>) -> Answer {
        let mut stream = self.open(body.as_ref().len() as u64).await;
        // A refusal may come, and the connection close, before the whole body is sent.
        let _ = stream.write_all(body.as_ref()).await;
        Answer::read(stream).await
    }
}

pub struct Answer {
    head: String,
    pub body: Vec<u8>,
}

impl Answer {
    /// All that arrives until the connection ends, in whichever way it does.
    pub async fn read(mut stream: TcpStream) -> Self {
        let mut bytes = Vec::new();
        let _ = stream.read_to_end(&mut bytes).await;
        let body = bytes.split_off(bytes.windows(4).position(|four| four == b"\r\n\r\n").map_or(0, |at| at + 4));
        Self { head: String::from_utf8(bytes).unwrap(), body }
    }

    /// The error's code, or else the status; empty if there was no answer.
    pub fn code(&self) -> &str {
        let status = self.head.split(' ').nth(1).unwrap_or_default();
        if status.starts_with('2') { status } else { self.elements("Code").pop().unwrap_or(status) }
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// The text of each XML element of this name.
    pub fn elements(&self, name: &str) -> Vec<&str> {
        let pieces = str::from_utf8(&self.body).unwrap().split('<');
        pieces.filter_map(|piece| piece.strip_prefix(name)?.strip_prefix('>')).collect()
    }
}
