//! Uploads from HTML forms: a POST whose fields carry a signed policy, and whose last field is the file.

mod fields;
mod multipart;
mod policy;
#[cfg(test)]
mod tests;

pub use self::{
    fields::Fields,
    multipart::{Form, MAX_FIELDS_LEN},
    policy::FormPolicy,
};
use crate::request::{Level, RequestHead};

pub fn is_form(head: &RequestHead) -> bool {
    let has_form_type = |content_type: &str| content_type.to_ascii_lowercase().starts_with("multipart/form-data");
    let is_post_to_bucket = head.method == http::Method::POST && head.target.level() == Level::Bucket;
    is_post_to_bucket && head.parameter("delete").is_none() && head.header("content-type").is_some_and(has_form_type)
}
