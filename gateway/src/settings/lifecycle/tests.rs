//! From a lifecycle's XML to its rules.

use proptest::prelude::*;
use quick_xml::escape::escape;

use super::*;
use crate::testing::{check, damaged};

const IN_A_DAY: &str = "<Expiration><Days>1</Days></Expiration>";
const TAG: &str = "<Tag><Key>a</Key><Value>1</Value></Tag>";

fn document(rules: &[&str]) -> String {
    let rules: String = rules.iter().map(|rule| format!("<Rule><Status>Enabled</Status>{rule}</Rule>")).collect();
    format!("<LifecycleConfiguration>{rules}</LifecycleConfiguration>")
}

fn parse(document: impl AsRef<[u8]>) -> S3Result<Setting> {
    to_setting(xml::read(&xml::simplify(document.as_ref())?)?)
}

#[test]
fn a_rule_comes_through_whole_and_reads_back_the_same() {
    let tags = prop::collection::btree_map("[a-c <]{1,3}", "[a-c&]{0,3}", 0..3);
    check(("\\PC{0,8}", tags, 0..1u64 << 50, 1..=i32::MAX), |(prefix, tags, size, days)| {
        let tag = |(name, value): (&String, &String)| {
            format!("<Tag><Key>{}</Key><Value>{}</Value></Tag>", escape(name), escape(value))
        };
        let tests = format!(
            "<Prefix>{}</Prefix>{}<ObjectSizeGreaterThan>{size}</ObjectSizeGreaterThan>",
            escape(&prefix),
            tags.iter().map(tag).collect::<String>()
        );
        let rule = format!("<Filter><And>{tests}</And></Filter><Expiration><Days>{days}</Days></Expiration>");
        let setting = parse(document(&[&rule])).unwrap();
        let expiry = Some(Expiry::AfterDays(days as u32));
        let expected =
            ExpiryRule { id: "rule-1".into(), prefix, tags, larger_than: Some(size), expiry, ..Default::default() };
        assert_eq!(setting.rules, [expected]);
        assert_eq!(parse(&setting.document).unwrap(), setting);
    });
}

#[test]
fn a_date_with_an_offset_reads_back_as_the_same_moment() {
    let on = |date: &str| parse(document(&[&format!("<Filter/><Expiration><Date>{date}</Date></Expiration>")]));
    assert_eq!(on("2029-12-31T19:00:00-05:00").unwrap(), on("2030-01-01T00:00:00Z").unwrap());
    assert!(on("9999-12-31T23:00:00-01:00").is_err());
}

#[test]
fn disabled_rules_and_those_about_versions_expire_nothing() {
    let disabled = document(&[&format!("<Filter/>{IN_A_DAY}")]).replace("Enabled", "Disabled");
    assert_eq!(parse(disabled).unwrap().rules, []);
    let of_versions = document(&[
        "<Prefix/><NoncurrentVersionExpiration><NoncurrentDays>1</NoncurrentDays></NoncurrentVersionExpiration>",
        "<ID>rule-1</ID><Prefix/><Expiration><ExpiredObjectDeleteMarker>true</ExpiredObjectDeleteMarker></Expiration>",
    ]);
    let rules = parse(of_versions).unwrap().rules;
    assert_eq!(
        rules.iter().map(|rule| (&*rule.id, rule.expiry)).collect::<Vec<_>>(),
        [("rule-2", None), ("rule-1", None)]
    );
}

#[test]
fn a_rule_that_is_not_fully_understood_is_refused() {
    let abort =
        "<AbortIncompleteMultipartUpload><DaysAfterInitiation>1</DaysAfterInitiation></AbortIncompleteMultipartUpload>";
    for (rule, code) in [
        (IN_A_DAY.into(), "MalformedXML"),
        (format!("<Filter/><Prefix>a</Prefix>{IN_A_DAY}"), "MalformedXML"),
        (format!("<Filter><Suffix>.log</Suffix></Filter>{IN_A_DAY}"), "MalformedXML"),
        (format!("<Filter><And><Suffix>.log</Suffix></And></Filter>{IN_A_DAY}"), "MalformedXML"),
        (format!("<Filter>logs/</Filter>{IN_A_DAY}"), "MalformedXML"),
        (format!("<Filter><And>logs/</And></Filter>{IN_A_DAY}"), "MalformedXML"),
        (format!("<Filter/>{TAG}{IN_A_DAY}"), "MalformedXML"),
        (format!("<Filter><Prefix>a</Prefix>{TAG}</Filter>{IN_A_DAY}"), "MalformedXML"),
        (format!("<Filter><And>{TAG}{TAG}</And></Filter>{IN_A_DAY}"), "InvalidTag"),
        (format!("<Filter>{TAG}</Filter>{abort}"), "InvalidRequest"),
        ("<Filter/>".into(), "InvalidRequest"),
        ("<Filter/><Expiration/>".into(), "MalformedXML"),
        ("<Filter/><Expiration><Days>0</Days></Expiration>".into(), "InvalidArgument"),
        ("<Filter/><Expiration><Days>1e3</Days></Expiration>".into(), "MalformedXML"),
        ("<Filter/><Expiration><Date>2030-01-01T12:00:00Z</Date></Expiration>".into(), "InvalidArgument"),
        (
            "<Filter/><Transition><Days>1</Days><StorageClass>GLACIER</StorageClass></Transition>".into(),
            "NotImplemented",
        ),
    ] {
        assert_eq!(parse(document(&[&rule])).err().as_ref().map(|error| error.code().as_str()), Some(code), "{rule}");
    }
    let named = format!("<ID>same</ID><Filter/>{IN_A_DAY}");
    assert_eq!(parse(document(&[&named, &named])).unwrap_err().code().as_str(), "InvalidArgument");
    let unnamed = format!("<Filter/>{IN_A_DAY}");
    assert_eq!(parse(document(&[&*unnamed; MAX_EXPIRY_RULES])).unwrap().rules.len(), MAX_EXPIRY_RULES);
    assert!(parse(document(&[&*unnamed; MAX_EXPIRY_RULES + 1])).is_err());
}

#[test]
fn an_and_needs_two_tests() {
    let with_and = |tests: &str| parse(document(&[&format!("<Filter><And>{tests}</And></Filter>{IN_A_DAY}")]));
    let size = "<ObjectSizeGreaterThan>0</ObjectSizeGreaterThan>";
    for too_few in ["", " ", "<Prefix/>", "<Prefix>logs/</Prefix>", TAG, size] {
        assert_eq!(with_and(too_few).unwrap_err().code().as_str(), "MalformedXML", "{too_few}");
    }
    for enough in [
        format!("<Prefix/>{TAG}"),
        format!("<Prefix/>{size}"),
        format!("{TAG}<Tag><Key>b</Key><Value/></Tag>"),
        format!("{size}<ObjectSizeLessThan>9</ObjectSizeLessThan>"),
    ] {
        assert_eq!(with_and(&enough).unwrap().rules.len(), 1, "{enough}");
    }
}

#[test]
fn a_damaged_document_is_refused_or_keeps_its_filter() {
    let original = document(&[&format!("<Filter><And><Prefix>logs/</Prefix>{TAG}</And></Filter>{IN_A_DAY}")]);
    check(damaged(&original), |bytes| match parse(bytes) {
        Ok(setting) => assert!(setting.rules.iter().all(|rule| !rule.prefix.is_empty() && rule.tags.len() == 1)),
        Err(error) => assert!(error.status_code().unwrap().is_client_error()),
    });
}
