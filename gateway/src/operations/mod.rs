//! The operations that are served, and which of them a request asks for.

pub mod screening;
mod table;
pub mod unset;

use http::Method;

pub use self::table::{OPERATIONS, POST_OBJECT};
use self::unset::Unset;
use crate::request::{Level, RequestHead};

/// Parameters that name something of an object which is not served, or not with every method.
const OBJECT_SUBRESOURCES: [&str; 7] =
    ["annotation", "append", "renameObject", "restore", "select", "torrent", "versionId"];
const BUCKET_SUBRESOURCES: [&str; 5] = ["abac", "events", "metadataConfiguration", "metadataTable", "session"];

pub struct Operation {
    pub name: &'static str,
    pub method: Method,
    pub level: Level,
    /// The parameters that choose it, each as `name` or `name=value`.
    pub selectors: &'static [&'static str],
    pub need: Need,
    /// The further parameters that it understands.
    pub parameters: &'static [&'static str],
    /// The conditions that it tests, and its other headers that could not be ignored.
    pub headers: &'static [&'static [&'static str]],
    pub body: BodyKind,
    pub handler: Handler,
}

/// What its caller has to be allowed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    AnyKey,
    ReadObject,
    ListObjects,
    FindBucket,
    ReadLocation,
    Inspect,
    Write,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum BodyKind {
    None,
    /// The bytes of an object or a part.
    Data,
    Xml {
        max_len: usize,
    },
    Json {
        max_len: usize,
    },
}

pub enum Handler {
    /// `s3s` parses the request, calls the store, and writes the answer.
    S3s,
    /// `s3s` would put quotes round the ETag, and S3 does not.
    ObjectAttributes,
    /// It is about a feature that cannot be turned on.
    Unset(Unset),
}

impl Operation {
    pub fn is_copy(&self) -> bool {
        self.understands_header("x-amz-copy-source")
    }

    pub fn understands_header(&self, name: &str) -> bool {
        self.headers.iter().any(|names| names.contains(&name))
    }

    /// The names of all the parameters that it understands, its selectors first.
    pub fn parameter_names(&self) -> impl Iterator<Item = &'static str> {
        let selectors = self.selectors.iter().filter_map(|selector| selector.split('=').next());
        selectors.chain(self.parameters.iter().copied())
    }

    pub fn understands_parameter(&self, name: &str) -> bool {
        self.parameter_names().any(|understood| understood == name)
    }

    fn is_asked_for(&self, head: &RequestHead) -> bool {
        let is_given = |selector: &&str| match selector.split_once('=') {
            Some((name, value)) => head.parameter(name) == Some(value),
            None => head.parameter(selector).is_some(),
        };
        // Even an empty one, or a copy from an unset variable would be a put of no bytes.
        let has_its_source = || !self.is_copy() || head.headers.contains_key("x-amz-copy-source");
        self.method == head.method
            && self.level == head.target.level()
            && self.selectors.iter().all(is_given)
            && has_its_source()
    }
}

/// The operation that is asked for, or that is left if the request's subresource is not served.
pub fn route(head: &RequestHead) -> Option<&'static Operation> {
    OPERATIONS.iter().find(|operation| operation.is_asked_for(head))
}

/// Whether a parameter makes a request one about something else than the bucket or the object itself.
pub fn is_subresource_at(level: Level, name: &str) -> bool {
    let unserved: &[&str] = if level == Level::Object { &OBJECT_SUBRESOURCES } else { &BUCKET_SUBRESOURCES };
    let mut at_level = OPERATIONS.iter().filter(|operation| operation.level == level);
    unserved.contains(&name) || at_level.any(|operation| operation.selectors.contains(&name))
}
