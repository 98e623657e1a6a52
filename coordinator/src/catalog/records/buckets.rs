//! The records of buckets, their settings and S3 keys.

use std::collections::BTreeMap;

use regrow_proto::{
    limits::Invalid,
    v1::{self, Mark},
};

use super::Stamp;
use crate::profiles::CodeChoice;

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct BucketRecord {
    #[prost(string, tag = 1)]
    pub name: String,
    /// Empty for the profile `auto`.
    #[prost(bytes, tag = 2)]
    pub code: Vec<u8>,
    /// Also tells it from an earlier bucket of the same name.
    #[prost(uint64, tag = 3)]
    pub created_ms: u64,
    /// How often its code has been replaced by one that is not just wider.
    #[prost(uint64, tag = 4)]
    pub recodings: u64,
    /// The last change of each setting that was ever put, by the number of its `SettingKind`.
    #[prost(btree_map = "int32, message", tag = 5)]
    pub settings: BTreeMap<i32, SettingChange>,
    /// When it was last widened as a whole, if ever.
    #[prost(message, optional, tag = 6)]
    pub widened: Option<Stamp>,
    /// The catalog's mark just before it was made, which orders the buckets of a name whatever the clock said.
    /// Those of formats 1 and 2 have none.
    #[prost(message, optional, tag = 50)]
    pub made_after: Option<Mark>,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, prost::Message)]
pub(crate) struct SettingChange {
    #[prost(message, required, tag = 1)]
    pub stamp: Stamp,
    /// False if that change removed the setting.
    #[prost(bool, tag = 2)]
    pub is_set: bool,
}

impl BucketRecord {
    pub fn code_choice(&self) -> Result<CodeChoice, Invalid> {
        CodeChoice::from_description(&self.code)
    }

    pub fn without_settings(&self) -> Self {
        Self { settings: BTreeMap::new(), ..self.clone() }
    }

    /// When a setting was put, if it is set.
    pub fn setting_stamp(&self, kind: v1::SettingKind) -> Option<Stamp> {
        self.settings.get(&kind.into()).filter(|change| change.is_set).map(|change| change.stamp)
    }
}

/// It counts only while its bucket's record has the same stamp for it. The nodes keep that record, so
/// a recovery never leaves an outdated setting in force.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct SettingRecord {
    #[prost(message, required, tag = 1)]
    pub stamp: Stamp,
    #[prost(message, required, tag = 2)]
    pub setting: v1::Setting,
}

/// An S3 key.
#[derive(Clone, PartialEq, prost::Message)]
#[prost(skip_debug)]
pub(crate) struct KeyRecord {
    #[prost(message, required, tag = 1)]
    pub key: v1::Key,
    #[prost(string, tag = 2)]
    pub secret: String,
    /// The catalog's mark just before it was made. A later bucket page that lacks it shows that it was removed.
    #[prost(message, required, tag = 3)]
    pub made_after: Mark,
}

/// What the nodes know of an S3 key.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ListedKey {
    #[prost(string, tag = 1)]
    pub name: String,
    #[prost(string, tag = 2)]
    pub access_key: String,
}

/// The body of a page of the list of buckets that nodes keep.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct BucketPageRecord {
    #[prost(message, repeated, tag = 1)]
    pub buckets: Vec<BucketRecord>,
    /// The S3 keys whose names fall on this page.
    #[prost(message, repeated, tag = 2)]
    pub keys: Vec<ListedKey>,
}
