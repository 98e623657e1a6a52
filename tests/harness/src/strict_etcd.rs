//! A gRPC proxy that refuses compaction, as etcd may for a user who is not root.
//! etcd 3.4.23, which the tests run on, lets any user compact.

use std::task::{Context, Poll};

use futures::{
    FutureExt,
    future::{BoxFuture, poll_fn},
};
use hyper::{Request, Response};
use tokio_util::task::AbortOnDropHandle;
use tonic::{
    Status,
    body::Body,
    codegen::Service,
    transport::{Channel, Error, Server, server::TcpIncoming},
};

pub struct StrictEtcd {
    pub url: String,
    _serving: AbortOnDropHandle<()>,
}

#[derive(Clone)]
struct Relay(Channel);

impl StrictEtcd {
    pub fn before(member_url: &str, host: &str) -> Self {
        let incoming = TcpIncoming::bind(format!("{host}:0").parse().unwrap()).unwrap().with_nodelay(Some(true));
        let url = format!("http://{}", incoming.local_addr().unwrap());
        let relay = Relay(Channel::from_shared(member_url.to_owned()).unwrap().connect_lazy());
        let serving = tokio::spawn(async { Server::builder().serve_with_incoming(relay, incoming).await.unwrap() });
        Self { url, _serving: AbortOnDropHandle::new(serving) }
    }
}

impl Service<Request<Body>> for Relay {
    type Response = Response<Body>;
    type Error = Error;
    type Future = BoxFuture<'static, Result<Response<Body>, Error>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Error>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let mut member = self.0.clone();
        let answer = async move {
            if request.uri().path() == "/etcdserverpb.KV/Compact" {
                return Ok(Status::permission_denied("etcdserver: permission denied").into_http());
            }
            poll_fn(|context| member.poll_ready(context)).await?;
            member.call(request).await
        };
        answer.boxed()
    }
}
