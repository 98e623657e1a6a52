//! What follows from the fields of a message.

use crate::v1::{self, condition::Test};

impl v1::Mark {
    /// The mark in a form that compares in the order of history.
    pub fn order(self) -> (u64, u64) {
        (self.term, self.revision)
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
    /// Whether every stripe has n shards on n distinct live nodes.
    pub fn is_healthy(&self) -> bool {
        self.health == "healthy"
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
            Self::Upload(upload) => object.upload == *upload,
        }
    }
}
