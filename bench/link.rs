//! One network link, which several proxied connections share.

use std::{
    io,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    time::Instant,
};

/// The link may catch up by this much, as timers wake late.
const BURST: Duration = Duration::from_millis(10);

#[derive(Default)]
pub struct Link {
    /// In both directions.
    pub bytes: AtomicU64,
    /// Bytes a second, and when the link is next free.
    limit: Mutex<Option<(f64, Instant)>>,
}

impl Link {
    pub fn limit(&self, megabits: f64) {
        *self.limit.lock().unwrap() = Some((megabits * 1e6 / 8.0, Instant::now()));
    }

    /// Passes the listener's connections on to `target`, over this link.
    pub fn carry(self: &Arc<Self>, listener: TcpListener, target: &str) {
        let (link, target) = (self.clone(), target.to_owned());
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                let Ok(far) = TcpStream::connect(&target).await else { continue };
                near.set_nodelay(true).and(far.set_nodelay(true)).unwrap();
                let ((near_in, near_out), (far_in, far_out)) = (near.into_split(), far.into_split());
                tokio::spawn(link.clone().pump(near_in, far_out, false));
                tokio::spawn(link.clone().pump(far_in, near_out, true));
            }
        });
    }

    /// Only answers are limited, as a real link has the same rate again in the other direction.
    async fn pump(self: Arc<Self>, mut from: OwnedReadHalf, mut to: OwnedWriteHalf, limited: bool) -> io::Result<()> {
        let mut buffer = vec![0; 64 << 10];
        while let len @ 1.. = from.read(&mut buffer).await? {
            self.bytes.fetch_add(len as u64, Ordering::Relaxed);
            let sent = self.limit.lock().unwrap().as_mut().filter(|_| limited).map(|(rate, free)| {
                *free = (*free).max(Instant::now() - BURST) + Duration::from_secs_f64(len as f64 / *rate);
                *free
            });
            if let Some(sent) = sent.filter(|sent| *sent > Instant::now()) {
                tokio::time::sleep_until(sent).await;
            }
            to.write_all(&buffer[..len]).await?;
        }
        Ok(())
    }
}
