//! Rewriting an XML document in the few forms that `s3s` reads rightly.
//!
//! `s3s` skips CDATA, so that it would delete `dir/` for `dir/<![CDATA[f]]>`. It also knows no namespace prefixes,
//! keeps the line ends that XML normalises, and reads `1.5` days as 1.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8};
use quick_xml::{
    Reader,
    escape::{partial_escape, resolve_xml_entity},
    events::{BytesRef, BytesStart, Event},
};
use regrow_proto::limits::MAX_PARTS;
use s3s::{S3Error, S3Result, s3_error};

/// S3's deepest document has 6 levels.
const MAX_DEPTH: usize = 16;
/// No list is longer than that of an upload's parts. An element takes far more memory parsed than written.
const MAX_CHILDREN: u32 = MAX_PARTS;
const INTEGERS: [&str; 9] = [
    "Days",
    "DaysAfterInitiation",
    "MaxAgeSeconds",
    "NewerNoncurrentVersions",
    "NoncurrentDays",
    "ObjectSizeGreaterThan",
    "ObjectSizeLessThan",
    "PartNumber",
    "Size",
];
const BOOLEANS: [&str; 2] = ["ExpiredObjectDeleteMarker", "Quiet"];
/// Further elements in which white space at either end means nothing. In a key or a prefix it does.
const TOKENS: [&str; 6] = ["AllowedMethod", "Date", "ETag", "LastModifiedTime", "Permission", "Status"];

/// Elements that hold only elements. `s3s` would skip text in them, and an empty filter takes every object.
const FILTERS: [&str; 2] = ["And", "Filter"];

/// The same document with nothing but elements without prefixes, and escaped text.
pub fn simplify(bytes: &[u8]) -> S3Result<String> {
    let text = decode(bytes)?;
    let mut reader = Reader::from_str(&text);
    reader.config_mut().expand_empty_elements = true;
    let mut simple = Simple::default();
    loop {
        match reader.read_event().map_err(malformed)? {
            Event::Start(start) => simple.open(&start)?,
            Event::End(_) => simple.close()?,
            Event::Text(text) => simple.text += &text.xml10_content().map_err(malformed)?,
            Event::CData(text) => simple.text += &text.xml10_content().map_err(malformed)?,
            Event::GeneralRef(reference) => simple.text += &resolve(&reference)?,
            Event::DocType(_) => return Err(malformed("a DOCTYPE is not accepted")),
            Event::Comment(_) | Event::PI(_) | Event::Decl(_) | Event::Empty(_) => {}
            Event::Eof => return simple.finish(),
        }
    }
}

#[derive(Default)]
struct Simple {
    document: String,
    /// The root first.
    open: Vec<OpenElement>,
    /// All text since the last tag.
    text: String,
}

struct OpenElement {
    name: String,
    children: u32,
}

impl Simple {
    fn open(&mut self, start: &BytesStart<'_>) -> S3Result {
        self.drop_space()?;
        if self.open.is_empty() && !self.document.is_empty() {
            return Err(malformed("it has more than one root"));
        }
        if self.open.len() == MAX_DEPTH {
            return Err(malformed(format!("elements may be nested {MAX_DEPTH} deep")));
        }
        if let Some(OpenElement { name, children }) = self.open.last_mut() {
            *children += 1;
            if *children > MAX_CHILDREN {
                return Err(malformed(format!("<{name}> has more than {MAX_CHILDREN} elements")));
            }
        }
        let name = String::from_utf8_lossy(start.local_name().as_ref()).into_owned();
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)) {
            return Err(malformed(format!("{name:?} is not the name of an element")));
        }
        self.document += &format!("<{name}{}>", grantee_type(start)?);
        self.open.push(OpenElement { name, children: 0 });
        Ok(())
    }

    fn close(&mut self) -> S3Result {
        let OpenElement { name, children } = self.open.pop().ok_or_else(|| malformed("an end tag has no start"))?;
        if children > 0 || FILTERS.contains(&name.as_str()) {
            self.drop_space()?;
        } else {
            self.document += &partial_escape(value_of(&name, &self.text)?).replace('\r', "&#13;");
            self.text.clear();
        }
        self.document += &format!("</{name}>");
        Ok(())
    }

    /// S3 has no element with both text and elements in it, so such text can only be layout.
    fn drop_space(&mut self) -> S3Result {
        if !self.text.trim_ascii().is_empty() {
            return Err(malformed("it has text where only elements can be"));
        }
        self.text.clear();
        Ok(())
    }

    fn finish(mut self) -> S3Result<String> {
        match self.open.last() {
            Some(OpenElement { name, .. }) => Err(malformed(format!("it ends inside <{name}>"))),
            None => self.drop_space().map(|()| self.document),
        }
    }
}

fn value_of<'a>(name: &str, text: &'a str) -> S3Result<&'a str> {
    let trimmed = text.trim_ascii();
    if INTEGERS.contains(&name) {
        trimmed.parse::<i64>().map_err(|_| malformed(format!("<{name}> must be a whole number")))?;
        Ok(trimmed)
    } else if BOOLEANS.contains(&name) {
        match trimmed.to_ascii_lowercase().as_str() {
            "true" | "1" => Ok("true"),
            "false" | "0" => Ok("false"),
            _ => Err(malformed(format!("<{name}> must be true or false"))),
        }
    } else {
        Ok(if TOKENS.contains(&name) { trimmed } else { text })
    }
}

/// The one attribute that means something in S3's documents, as `s3s` expects it.
fn grantee_type(start: &BytesStart<'_>) -> S3Result<String> {
    let mut written = String::new();
    for attribute in start.attributes() {
        let attribute = attribute.map_err(malformed)?;
        if attribute.key.local_name().as_ref() == b"type" && attribute.value.iter().all(u8::is_ascii_alphanumeric) {
            written = format!(r#" xsi:type="{}""#, String::from_utf8_lossy(&attribute.value));
        }
    }
    Ok(written)
}

/// Control characters are taken too, though XML 1.0 has none, as a key may have them.
fn resolve(reference: &BytesRef<'_>) -> S3Result<Cow<'static, str>> {
    if let Some(character) = reference.resolve_char_ref().map_err(malformed)? {
        return Ok(character.to_string().into());
    }
    let name = reference.decode().map_err(malformed)?;
    resolve_xml_entity(&name).map(Cow::from).ok_or_else(|| malformed(format!("&{name}; is not one of XML's entities")))
}

/// A byte-order mark counts before the declaration.
fn decode(bytes: &[u8]) -> S3Result<Cow<'_, str>> {
    let (text, encoding, is_malformed) = declared_encoding(bytes).unwrap_or(UTF_8).decode(bytes);
    if is_malformed { Err(malformed(format!("it is not valid {}", encoding.name()))) } else { Ok(text) }
}

fn declared_encoding(bytes: &[u8]) -> Option<&'static Encoding> {
    let Ok(Event::Decl(declaration)) = Reader::from_reader(bytes.trim_ascii_start()).read_event() else { return None };
    // `for_label` takes ASCII for Windows-1252, which would garble a key in UTF-8.
    let label = declaration.encoding()?.ok().filter(|label| !label.to_ascii_lowercase().ends_with(b"ascii"))?;
    // A declaration that could be read like this is not in UTF-16, whatever it says.
    Encoding::for_label(&label).map(Encoding::output_encoding)
}

fn malformed(why: impl std::fmt::Display) -> S3Error {
    s3_error!(MalformedXML, "the XML cannot be read: {why}")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use s3s::dto::Delete;

    use super::*;
    use crate::{testing::check, xml::read};

    fn key_in(document: impl AsRef<[u8]>) -> S3Result<String> {
        Ok(read::<Delete>(&simplify(document.as_ref())?)?.objects.remove(0).key)
    }

    fn deleting(key: &str) -> String {
        format!("<Delete><Object><Key>{key}</Key></Object></Delete>")
    }

    #[test]
    fn a_key_is_the_same_in_every_spelling() {
        let character_and_spelling = (any::<char>().prop_filter("XML has no NUL", |c| *c != '\0'), 0..6u8);
        check(prop::collection::vec(character_and_spelling, 1..30), |spelled| {
            let spell = |&(character, spelling): &(char, u8)| match spelling {
                0 => format!("&#{};", u32::from(character)),
                _ if spelling == 1 || character == '\r' => format!("&#x{:x};", u32::from(character)),
                2 => format!("<![CDATA[{character}]]>"),
                3 => format!("<!-- note -->{}<?target data?>", quick_xml::escape::escape(character.to_string())),
                _ => quick_xml::escape::escape(character.to_string()).into_owned(),
            };
            let key: String = spelled.iter().map(|(character, _)| character).collect();
            assert_eq!(key_in(deleting(&spelled.iter().map(spell).collect::<String>())).unwrap(), key);
        });
    }

    #[test]
    fn prefixes_encodings_and_line_ends_are_read_as_xml_says() {
        let prefixed = r#"<s3:Delete xmlns:s3="urn:any"> <s3:Quiet> 1 </s3:Quiet><s3:Object><s3:Key> é </s3:Key></s3:Object></s3:Delete>"#;
        assert_eq!(key_in(prefixed).unwrap(), " é ");
        let utf16 =
            |unit: fn(u16) -> [u8; 2]| format!("\u{feff}{}", deleting("é")).encode_utf16().flat_map(unit).collect();
        let latin1 = format!(r#"<?xml version="1.0" encoding="ISO-8859-1"?>{}"#, deleting("é"));
        let documents: [Vec<u8>; 6] = [
            format!(r#"<?xml version="1.0" encoding="US-ASCII"?>{}"#, deleting("é")).into(),
            format!(r#"<?xml version="1.0" encoding="utf-16"?>{}"#, deleting("é")).into(),
            utf16(u16::to_le_bytes),
            utf16(u16::to_be_bytes),
            format!("\u{feff}{}", deleting("é")).into(),
            latin1.chars().map(|character| character as u8).collect(),
        ];
        for document in documents {
            assert_eq!(key_in(document).unwrap(), "é");
        }
        assert_eq!(key_in(deleting("a\r\nb\rc&#13;")).unwrap(), "a\nb\nc\r");
    }

    #[test]
    fn what_is_not_plain_xml_is_refused() {
        let too_deep = "<a>".repeat(MAX_DEPTH + 1) + &"</a>".repeat(MAX_DEPTH + 1);
        let list = |len: u32| format!("<a>{}</a>", "<b/>".repeat(len as usize));
        assert!(simplify(list(MAX_CHILDREN).as_bytes()).is_ok());
        let too_wide = list(MAX_CHILDREN + 1);
        let with_entity = format!(r#"<!DOCTYPE d [<!ENTITY e "f">]>{}"#, deleting("&e;"));
        for document in [
            &too_deep,
            &too_wide,
            &with_entity,
            "<a>&e;</a>",
            "<a>",
            "<a></b>",
            "<a/><a/>",
            "<a>b<c/></a>",
            "<Days>1.5</Days>",
        ] {
            assert_eq!(simplify(document.as_bytes()).unwrap_err().code().as_str(), "MalformedXML", "{document}");
        }
    }

    #[test]
    fn whatever_is_accepted_is_simple_already_the_second_time() {
        let pieces = [
            "<a>",
            "</a>",
            "<b:c d='e'>",
            "</b:c>",
            "<Days/>",
            "<e/>",
            "<![CDATA[",
            "]]>",
            "&amp;",
            "&#13;",
            "&",
            "<",
            "\r",
            " ",
            "x",
        ];
        check(prop::collection::vec(prop::sample::select(pieces.to_vec()), 0..8), |chosen| {
            if let Ok(simple) = simplify(format!("<r>{}</r>", chosen.concat()).as_bytes()) {
                assert_eq!(simplify(simple.as_bytes()).unwrap(), simple);
            }
        });
    }
}
