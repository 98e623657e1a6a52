//! The daemons as any gRPC client meets them.

mod bad_coordinator_input;
mod bad_node_input;
mod services;
mod syscalls;
mod versions;

use bytes::Bytes;
use regrow_proto::{
    check, codes,
    id::{RequestId, UploadId},
    v1,
};
use regrow_transport::{connect::Connector, shard_io};
use tonic::{Code, Status};

use crate::{
    harness::{Daemon, data},
    raw::Raw,
};

/// Later than the coordinator's, so that a node takes orders in it.
const LATE_TERM: u64 = 1 << 62;

/// A stripe that no catalog knows of, and its shards.
fn stripe(number: u64, len: usize) -> (v1::StripeInfo, Vec<Bytes>) {
    let code = codes::from_profile(&"nmbr:n=3,k=2,d=2".parse().unwrap()).unwrap();
    let geometry = code.geometry(len);
    let mut message = data(&format!("stripe {number}"), len);
    let data_crc = check::crc64(&[&message]);
    message.resize(geometry.message_len, 0);
    let shards = codes::encode(&code, &geometry, &message).unwrap();
    let info = v1::StripeInfo {
        id: UploadId::new(1, number).stripe(0, 0).to_vec(),
        code: code.description().to_vec(),
        data_len: len as u32,
        data_crc,
        digests: shards.iter().map(|shard| check::digest(shard)).collect(),
    };
    (info, shards.into_iter().map(Bytes::from).collect())
}

fn seat(node: &Daemon, index: u32) -> v1::Seat {
    v1::Seat { index, node: node.number(), url: node.url.clone() }
}

/// Writes as a client does: a small shard in a batch, and a larger one as a stream.
async fn write_shard(node: &Daemon, info: &v1::StripeInfo, index: u32, shard: &Bytes) -> Result<(), Status> {
    shard_io::write(&Connector::default(), RequestId::random(), info, &seat(node, index), shard.clone()).await
}

/// Checks that a call was refused for its input, in a line that has these words.
#[track_caller]
fn refused<T>(answer: Result<T, Status>, words: &str) {
    let Err(status) = answer else { panic!("the call succeeded, and should have failed with {words:?}") };
    assert!(matches!(status.code(), Code::InvalidArgument | Code::OutOfRange), "{words:?}: {status}");
    assert!(status.message().contains(words), "{words:?} is not in: {status}");
}

/// The most memory that a daemon has had so far, in bytes; 0 where the system does not say.
fn peak_memory(daemon: &Daemon) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", daemon.pid())).unwrap_or_default();
    let kibibytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
    kibibytes.map_or(0, |number| number.trim().parse::<usize>().unwrap() << 10)
}

/// Checks that bad input has caused no panic and no large allocation since `peak_memory` gave `before`.
fn check_unharmed(daemon: &Daemon, before: usize) {
    assert!(!daemon.log().contains("panicked"), "{}", daemon.log());
    let grown = peak_memory(daemon) - before;
    assert!(grown < 64 << 20, "bad input cost {grown} bytes of memory");
}

/// Sends bytes as they are, in place of a method's request.
async fn send_raw(daemon: &Daemon, method: &str, message: Vec<u8>) -> Result<(), Status> {
    let mut grpc = tonic::client::Grpc::new(daemon.channel());
    let path = format!("/regrow.v1.{method}");
    grpc.ready().await.unwrap();
    grpc.unary(tonic::Request::new(message), path.try_into().unwrap(), Raw).await.map(drop)
}

/// A message with as many empty entries in one field as fit in the largest request.
fn crowded(field: u8) -> Vec<u8> {
    [field << 3 | 2, 0].repeat((2 << 20) - 64)
}
