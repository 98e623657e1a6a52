//! What follows from the fields of a message.

use bytes::Bytes;
use tonic::{Code, Status};

use crate::{
    check,
    v1::{self, condition::Test},
};

impl v1::Mark {
    /// The mark in a form that compares in the order of history.
    pub fn order(self) -> (u64, u64) {
        (self.term, self.revision)
    }
}

/// Compares the labels of an object by when it was amended. One that never was comes first.
pub fn amendment_order(amended: Option<v1::Mark>) -> Option<(u64, u64)> {
    amended.map(v1::Mark::order)
}

impl v1::SettingKind {
    /// What messages call it.
    pub fn noun(self) -> &'static str {
        match self {
            Self::Unspecified => "unknown setting",
            Self::Policy => "policy",
            Self::Cors => "CORS configuration",
            Self::Lifecycle => "lifecycle configuration",
            Self::Tags => "tag set",
        }
    }
}

impl v1::BucketPage {
    /// Compares the copies of a page by when they were sent.
    pub fn order(&self) -> (u64, u64) {
        self.mark.unwrap_or_default().order()
    }
}

impl v1::Summary {
    /// The object's size.
    pub fn size(&self) -> u64 {
        self.content.as_ref().map_or(0, |content| content.size)
    }

    /// Whether it has been moved to another code since it was put.
    pub fn is_recoded(&self) -> bool {
        !self.first_upload.is_empty()
    }

    /// What clients know this version of the key by.
    pub fn version_id(&self) -> &[u8] {
        if self.is_recoded() { &self.first_upload } else { &self.upload }
    }

    /// The ETag as S3 computes it, without quotes.
    pub fn etag(&self) -> String {
        let md5 = hex::encode(self.content.as_ref().map_or(&[][..], |content| &content.md5));
        match self.parts {
            0 => md5,
            parts => format!("{md5}-{parts}"),
        }
    }
}

impl v1::ClusterStatus {
    /// Whether every stripe is whole and spread as well as the cluster allows, and puts are taken.
    pub fn is_healthy(&self) -> bool {
        self.health == "healthy"
    }

    /// The notices without the warnings about hosts, clocks and certificates, which may stand for long and hold up no work.
    pub fn pressing_notices(&self) -> impl Iterator<Item = &String> {
        let warnings = || {
            self.profiles
                .iter()
                .map(|profile| &profile.host_warning)
                .chain([&self.clock_warning])
                .chain(&self.certificate_warnings)
        };
        self.notices.iter().filter(move |&notice| warnings().all(|warning| warning != notice))
    }
}

impl v1::HeartbeatRequest {
    /// Whether the node holds no shard, and knows of no bucket, S3 key or deletion. Any cluster may then take it in.
    pub fn has_stored_nothing(&self) -> bool {
        let knows_of_nothing = self.buckets_hash == 0 && self.deletion_marks == Some(Default::default());
        let is_intact = !self.index_had_hole && self.upkeep.is_none_or(|upkeep| upkeep.stubs + upkeep.strays == 0);
        self.shards == 0 && knows_of_nothing && is_intact
    }
}

impl v1::Holding {
    /// Whether the node's last look at the shard found nothing wrong.
    pub fn is_sound(&self) -> bool {
        !self.damaged && !self.unreadable
    }
}

impl Test {
    /// Whether the test holds for a key that has this object.
    pub fn admits(&self, object: &v1::Summary) -> bool {
        match self {
            Self::Absent(_) => false,
            Self::Present(_) => true,
            Self::Etag(etag) => object.etag() == *etag,
            Self::Upload(upload) => object.upload == *upload || object.version_id() == upload,
        }
    }
}

impl v1::Frame {
    /// A frame of `data` with its checksum.
    pub fn new(data: Bytes) -> Self {
        Self { crc: check::crc32(&data), data, disk_read_bytes: 0 }
    }

    /// The frame's data, if it arrived unchanged.
    pub fn checked(self) -> Result<Bytes, Status> {
        if check::crc32(&self.data) != self.crc {
            return Err(Status::data_loss("a frame was damaged on its way"));
        }
        Ok(self.data)
    }
}

impl From<v1::batch_response::Answer> for Result<v1::Frame, Status> {
    fn from(answer: v1::batch_response::Answer) -> Self {
        match Code::from_i32(answer.code) {
            Code::Ok => Ok(answer.frame.unwrap_or_default()),
            code => Err(Status::new(code, answer.message)),
        }
    }
}

impl FromIterator<Result<Option<v1::Frame>, Status>> for v1::BatchResponse {
    fn from_iter<I: IntoIterator<Item = Result<Option<v1::Frame>, Status>>>(outcomes: I) -> Self {
        let answer = |outcome: Result<_, Status>| match outcome {
            Ok(frame) => v1::batch_response::Answer { frame, ..Default::default() },
            Err(status) => {
                v1::batch_response::Answer { code: status.code().into(), message: status.message().into(), frame: None }
            }
        };
        Self { answers: outcomes.into_iter().map(answer).collect() }
    }
}

impl v1::Cost {
    /// Adds what another part of the same work has cost.
    pub fn add(&mut self, other: Self) {
        self.transfers.extend(other.transfers);
        self.disk_read_bytes = self.disk_read_bytes.saturating_add(other.disk_read_bytes);
    }
}
