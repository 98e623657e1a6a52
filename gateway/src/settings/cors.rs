//! CORS: which pages of other origins a browser lets use a bucket. It gives no access of its own.

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{
        ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
        ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ACCESS_CONTROL_MAX_AGE,
    },
};
use s3s::{
    S3Result,
    dto::{CORSConfiguration, CORSRule},
    s3_error,
};

const MAX_RULES: usize = 100;
const METHODS: [&str; 5] = ["GET", "HEAD", "PUT", "POST", "DELETE"];

#[derive(Debug)]
pub struct Cors(Vec<CORSRule>);

/// What a page does, or asks in a preflight request whether it may do.
#[derive(Clone, Copy)]
pub struct CrossOrigin<'a> {
    pub origin: &'a str,
    pub method: &'a str,
    /// Names with commas between. Only a preflight request has any.
    pub headers: &'a str,
}

impl Cors {
    pub fn new(configuration: CORSConfiguration) -> S3Result<Self> {
        let rules = configuration.cors_rules;
        if !(1..=MAX_RULES).contains(&rules.len()) {
            return Err(s3_error!(
                MalformedXML,
                "a CORS configuration has 1 to {MAX_RULES} rules, not {}",
                rules.len()
            ));
        }
        rules.iter().try_for_each(check_rule)?;
        Ok(Self(rules))
    }

    /// The headers to answer with, from the first rule that allows all of the request.
    pub fn allow(&self, request: CrossOrigin<'_>) -> Option<HeaderMap> {
        let asked: Vec<&str> = request.headers.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
        let (rule, origin_pattern) = self.0.iter().find_map(|rule| {
            let allows_header =
                |name: &&str| rule.allowed_headers.iter().flatten().any(|pattern| matches(pattern, name));
            let fits =
                rule.allowed_methods.iter().any(|method| method == request.method) && asked.iter().all(allows_header);
            let origin_pattern =
                rule.allowed_origins.iter().find(|pattern| fits && matches(pattern, request.origin))?;
            Some((rule, origin_pattern))
        })?;
        // A browser sends cookies only to a server that names the page's origin.
        let is_for_any_origin = origin_pattern == "*";
        let headers = [
            (ACCESS_CONTROL_ALLOW_ORIGIN, if is_for_any_origin { "*" } else { request.origin }.to_owned()),
            (ACCESS_CONTROL_ALLOW_CREDENTIALS, if is_for_any_origin { "" } else { "true" }.to_owned()),
            (ACCESS_CONTROL_ALLOW_METHODS, rule.allowed_methods.join(", ")),
            (ACCESS_CONTROL_ALLOW_HEADERS, asked.join(", ").to_ascii_lowercase()),
            (ACCESS_CONTROL_EXPOSE_HEADERS, rule.expose_headers.as_deref().unwrap_or_default().join(", ")),
            (ACCESS_CONTROL_MAX_AGE, rule.max_age_seconds.map(|seconds| seconds.to_string()).unwrap_or_default()),
        ];
        let headers = headers.into_iter().filter(|(_, value)| !value.is_empty());
        Some(headers.filter_map(|(name, value)| Some((name, HeaderValue::try_from(value).ok()?))).collect())
    }
}

fn check_rule(rule: &CORSRule) -> S3Result {
    if let Some(method) = rule.allowed_methods.iter().find(|method| !METHODS.contains(&method.as_str())) {
        return Err(s3_error!(InvalidRequest, "the AllowedMethod {method:?} is none of {}", METHODS.join(", ")));
    }
    let mut patterns = rule.allowed_origins.iter().chain(rule.allowed_headers.iter().flatten());
    if let Some(pattern) = patterns.find(|pattern| pattern.matches('*').count() > 1) {
        return Err(s3_error!(InvalidRequest, "{pattern:?} may have only one wildcard"));
    }
    if let Some(name) = rule.expose_headers.iter().flatten().find(|name| HeaderName::try_from(name.as_str()).is_err()) {
        return Err(s3_error!(InvalidRequest, "the ExposeHeader {name:?} is not the name of a header"));
    }
    if rule.max_age_seconds.is_some_and(i32::is_negative) {
        return Err(s3_error!(InvalidRequest, "MaxAgeSeconds cannot be negative"));
    }
    Ok(())
}

/// A `*` in the pattern stands for any text. Neither origins nor the names of headers depend on letter case.
fn matches(pattern: &str, text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    let pattern = pattern.trim().to_ascii_lowercase();
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => text == pattern,
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::{
        testing::{check, damaged},
        xml,
    };

    const DOCUMENT: &str = "<CORSConfiguration><CORSRule><AllowedOrigin>https://*.example.com</AllowedOrigin>\
        <AllowedMethod>PUT</AllowedMethod><AllowedHeader>x-amz-*</AllowedHeader><ExposeHeader>ETag</ExposeHeader>\
        <MaxAgeSeconds>60</MaxAgeSeconds></CORSRule>\
        <CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule></CORSConfiguration>";

    fn parse(document: &[u8]) -> S3Result<Cors> {
        Cors::new(xml::read(&xml::simplify(document)?)?)
    }

    #[test]
    fn one_rule_must_allow_the_origin_the_method_and_every_header() {
        let cors = parse(DOCUMENT.as_bytes()).unwrap();
        let put = CrossOrigin { origin: "https://app.example.com", method: "PUT", headers: "X-Amz-Date, x-amz-acl" };
        let allowed = cors.allow(put).unwrap();
        assert_eq!(allowed[ACCESS_CONTROL_ALLOW_ORIGIN], put.origin);
        assert_eq!(allowed[ACCESS_CONTROL_ALLOW_HEADERS], "x-amz-date, x-amz-acl");
        assert_eq!(allowed[ACCESS_CONTROL_EXPOSE_HEADERS], "ETag");
        for refused in [
            CrossOrigin { origin: "https://app.example.com.evil.test", ..put },
            CrossOrigin { origin: "http://app.example.com", ..put },
            CrossOrigin { method: "DELETE", ..put },
            CrossOrigin { method: "GET", ..put },
            CrossOrigin { headers: "x-amz-date, authorization", ..put },
        ] {
            assert_eq!(cors.allow(refused), None);
        }
        let for_anyone = cors.allow(CrossOrigin { origin: "null", method: "GET", headers: "" }).unwrap();
        assert_eq!(for_anyone[ACCESS_CONTROL_ALLOW_ORIGIN], "*");
        assert!(!for_anyone.contains_key(ACCESS_CONTROL_ALLOW_CREDENTIALS));
    }

    #[test]
    fn the_two_ends_of_a_pattern_never_share_text() {
        check(("[ab]{0,3}", "[ab]{0,3}", "[ab]{0,6}"), |(start, end, text)| {
            let expected = text.len() >= start.len() + end.len() && text.starts_with(&start) && text.ends_with(&end);
            assert_eq!(matches(&format!("{start}*{end}"), &text), expected);
        });
    }

    #[test]
    fn a_damaged_document_is_the_callers_fault_or_still_allows_no_other_method() {
        check((damaged(DOCUMENT), any::<String>()), |(document, origin)| match parse(&document) {
            Ok(cors) => assert_eq!(cors.allow(CrossOrigin { origin: &origin, method: "DELETE", headers: "" }), None),
            Err(error) => assert!(error.status_code().unwrap().is_client_error()),
        });
    }
}
