//! The tags of objects and buckets.

use std::collections::BTreeMap;

use regrow_proto::limits::{MAX_OBJECT_TAGS, check_tags};
use s3s::{S3Result, dto::Tag, s3_error};

pub const MAX_BUCKET_TAGS: usize = 50;

pub type Tags = BTreeMap<String, String>;

/// From the value of `x-amz-tagging`, which is written like a query.
pub fn from_header(value: Option<&str>) -> S3Result<Tags> {
    checked(form_urlencoded::parse(value.unwrap_or_default().as_bytes()).into_owned(), MAX_OBJECT_TAGS)
}

pub fn from_set(set: Vec<Tag>, most: usize) -> S3Result<Tags> {
    checked(set.into_iter().map(|tag| (tag.key.unwrap_or_default(), tag.value.unwrap_or_default())), most)
}

pub fn into_set(tags: Tags) -> Vec<Tag> {
    tags.into_iter().map(|(key, value)| Tag { key: Some(key), value: Some(value) }).collect()
}

fn checked(pairs: impl Iterator<Item = (String, String)>, most: usize) -> S3Result<Tags> {
    let mut tags = Tags::new();
    for (name, value) in pairs {
        if tags.contains_key(&name) {
            return Err(s3_error!(InvalidTag, "the tag {name:?} is given twice"));
        }
        // They could not be written in the XML of an answer.
        if name.chars().chain(value.chars()).any(char::is_control) {
            return Err(s3_error!(InvalidTag, "the tag {name:?} has a control character"));
        }
        tags.insert(name, value);
    }
    check_tags(&tags, most).map_err(|invalid| s3_error!(InvalidTag, "{invalid}"))?;
    Ok(tags)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use s3s::dto::Tagging;

    use super::*;
    use crate::{testing::check, xml};

    #[test]
    fn tags_come_through_a_header_and_through_xml_unless_they_are_too_many() {
        check(prop::collection::btree_map("\\PC{1,20}", "\\PC{0,20}", 0..=MAX_OBJECT_TAGS + 1), |tags| {
            let expected = (tags.len() <= MAX_OBJECT_TAGS).then_some(&tags);
            let header = form_urlencoded::Serializer::new(String::new()).extend_pairs(&tags).finish();
            assert_eq!(from_header(Some(&header)).ok().as_ref(), expected);
            let document = xml::write(&Tagging { tag_set: into_set(tags.clone()) }).unwrap();
            let read: Tagging = xml::read(&xml::simplify(document.as_bytes()).unwrap()).unwrap();
            assert_eq!(from_set(read.tag_set, MAX_OBJECT_TAGS).ok().as_ref(), expected);
        });
    }

    #[test]
    fn a_tag_that_is_empty_long_or_repeated_is_refused() {
        assert!(from_header(Some(&format!("{}={}", "é".repeat(128), "é".repeat(256)))).is_ok());
        for header in ["=value", "a=1&a=2", "a=%00", &"n".repeat(129), &format!("n={}", "v".repeat(257))] {
            assert_eq!(from_header(Some(header)).unwrap_err().code().as_str(), "InvalidTag", "{header}");
        }
    }
}
