//! Requests that HTTP and XML allow, and that no SDK of the other tests happens to send.

use tokio::io::AsyncWriteExt;

use super::{
    get, start,
    wire::{Answer, Request, sha256},
};
use crate::harness::{Setup, data};

#[tokio::test]
async fn a_batch_delete_removes_exactly_the_keys_that_its_xml_names() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    for key in ["dir/", "dir/f", "dir/<&>", "a\nb", "a\r\nb"] {
        cluster.put(key, 1).await;
    }
    let keys = ["dir/<![CDATA[f]]>", "dir/<!-- c --><![CDATA[<&]]>&gt;", "a\r\nb"];
    let objects: String = keys.map(|key| format!("<s:Object><s:Key>{key}</s:Key></s:Object>")).concat();
    let document = format!(r#"<s:Delete xmlns:s="http://s3.amazonaws.com/doc/2006-03-01/">{objects}</s:Delete>"#);
    assert_eq!(Request::new(&gateway.url, "POST", "/b?delete=").send(document).await.code(), "200");
    let left = cluster.client.list("b").page().await.unwrap().objects;
    assert_eq!(left.iter().map(|object| &*object.key).collect::<Vec<_>>(), ["a\r\nb", "dir/"]);
}

#[tokio::test]
async fn a_request_that_expects_continue_gets_that_or_loses_its_connection() {
    let (_cluster, gateway) = start(Setup::new(6)).await;
    let put = |target| Request::new(&gateway.url, "PUT", target);
    for put in [put("/b/empty"), put("/b/copy").header("x-amz-copy-source", "b/empty"), put("/another")] {
        let answer =
            Answer::read(put.connect(put.head("content-length: 0\r\nexpect: 100-continue").as_bytes()).await).await;
        assert_eq!((answer.code(), answer.header("connection")), ("200", Some("close")));
    }
    // A body is asked for even where it is of no use.
    let delete = Request::new(&gateway.url, "DELETE", "/b/empty");
    let head = delete.head("content-length: 1\r\nexpect: 100-continue\r\nconnection: close");
    let mut stream = delete.connect(head.as_bytes()).await;
    stream.peek(&mut [0]).await.unwrap();
    stream.write_all(b"x").await.unwrap();
    assert_eq!(Answer::read(stream).await.code(), "100");
}

#[tokio::test]
async fn a_body_of_undeclared_length_is_taken_if_it_is_whole() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    let send = async |request: &Request, body: &[u8], end: &str| {
        let head = request.head("transfer-encoding: chunked\r\nconnection: close");
        let chunk = |bytes: &[u8]| [format!("{:x}\r\n", bytes.len()).as_bytes(), bytes, b"\r\n"].concat();
        let chunks: Vec<u8> = body.chunks(700_000).flat_map(chunk).collect();
        let mut stream = request.connect(&[head.as_bytes(), &chunks, end.as_bytes()].concat()).await;
        if end.is_empty() {
            stream.shutdown().await.unwrap();
        }
        Answer::read(stream).await
    };
    let put = Request::new(&gateway.url, "PUT", "/b/k");
    for len in [0, 2_000_000] {
        let body = data("k", len);
        assert_eq!(
            send(&put.clone().header("x-amz-content-sha256", sha256(&body)), &body, "0\r\n\r\n").await.code(),
            "200"
        );
        assert_ne!(send(&put, b"cut short", "").await.code(), "200");
        cluster.check("k", len).await;
    }
    let without_a_length = Answer::read(put.connect(put.head("connection: close").as_bytes()).await).await;
    assert_eq!(without_a_length.code(), "MissingContentLength");
    let delete = Request::new(&gateway.url, "POST", "/b?delete=");
    assert_eq!(
        send(&delete, b"<Delete><Object><Key>k</Key></Object></Delete>", "0\r\n\r\n").await.elements("Key"),
        ["k"]
    );
}

#[tokio::test]
async fn dates_ranges_and_regions_are_taken_as_http_and_the_manual_say() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    cluster.put("k", 10).await;
    let read = Request::new(&gateway.url, "GET", "/b/k");
    for (name, value, code) in [
        ("if-modified-since", "0", "200"),
        ("if-unmodified-since", "yesterday", "200"),
        ("if-unmodified-since", "Sunday, 06-Nov-94 08:49:37 GMT", "PreconditionFailed"),
        ("if-unmodified-since", "Wed Nov 16 08:49:37 1994", "PreconditionFailed"),
        ("if-modified-since", "Fri, 01 Jan 2100 00:00:00 GMT", "304"),
        ("range", "bytes=0-1,4-5", "200"),
        ("range", "bytes=5-2", "200"),
        ("range", "lines=1-2", "200"),
        ("range", "bytes=5-99999999999999999999", "206"),
    ] {
        assert_eq!(read.clone().header(name, value).send("").await.code(), code, "{name}: {value}");
    }
    for region in ["US", "", "eu_West 1"] {
        assert_eq!(read.clone().in_region(region).send("").await.code(), "200", "{region}");
    }
    let expired = Request::new(&gateway.url, "PUT", "/b/k").header("expires", "0");
    assert_eq!(expired.send("").await.code(), "200");
    assert_eq!(get(&gateway, "/b/k").await.header("expires"), Some("0"));
}

#[tokio::test]
async fn a_header_beyond_ascii_is_kept_in_either_encoding() {
    const DISPOSITION: &str = "attachment; filename=\"café.pdf\"";
    let (_cluster, gateway) = start(Setup::new(6)).await;
    let put = Request::new(&gateway.url, "PUT", "/b/k")
        .header("content-disposition", DISPOSITION)
        .header("x-amz-meta-by", "Zoé");
    let head = put.head("content-length: 0\r\nconnection: close");
    let in_latin_1: Vec<u8> = head.chars().map(|character| character as u8).collect();
    for bytes in [head.as_bytes(), &in_latin_1] {
        assert_eq!(Answer::read(put.connect(bytes).await).await.code(), "200");
        let answer = get(&gateway, "/b/k").await;
        assert_eq!(answer.header("content-disposition"), Some(DISPOSITION));
        assert_eq!(answer.header("x-amz-meta-by"), Some("=?UTF-8?B?Wm/DqQ==?="));
    }
}

#[tokio::test]
async fn every_error_has_a_message_and_the_id_of_its_request() {
    let (_cluster, gateway) = start(Setup::new(0)).await;
    let request = |method, target| Request::new(&gateway.url, method, target);
    for (answer, code) in [
        (request("GET", "/b/missing").send("").await, "NoSuchKey"),
        (request("GET", "/b/k").send_unsigned().await, "AccessDenied"),
        (request("GET", "/UPPER").send("").await, "InvalidBucketName"),
        (request("GET", "/b/%ff").send("").await, "InvalidURI"),
        (request("GET", "/b?max-keys=many").send("").await, "InvalidArgument"),
        (request("GET", "/b").header("x-amz-date", "20010101T000000Z").send("").await, "RequestTimeTooSkewed"),
        (request("POST", "/b?delete=").send("").await, "MissingRequestBodyError"),
        (request("POST", "/b?delete=").send("<Other/>").await, "MalformedXML"),
        (request("PUT", "/b?policy=").send(" ".repeat(20_481)).await, "MaxMessageLengthExceeded"),
        (request("PATCH", "/b/k").send("").await, "NotImplemented"),
    ] {
        assert_eq!(answer.code(), code);
        assert!(answer.elements("Message")[0].len() > 10, "{code}");
        assert_eq!(answer.elements("RequestId"), [answer.header("x-amz-request-id").unwrap()], "{code}");
    }
}

#[tokio::test]
async fn a_signature_holds_as_proxies_and_other_signers_leave_it() {
    let (cluster, gateway) = start(Setup::new(6)).await;
    for (name, value) in [("expect", "100-continue"), ("transfer-encoding", "chunked")] {
        let put = Request::new(&gateway.url, "PUT", "/b/k").header(name, value);
        let head = put.head("content-length: 1\r\nconnection: close").replace(&format!("{name}: {value}\r\n"), "");
        assert_eq!(Answer::read(put.connect(format!("{head}x").as_bytes()).await).await.code(), "200", "{name}");
    }
    // The values are signed in this order, which is not the sorted one.
    assert_eq!(get(&gateway, "/b/k?v=2&v=1").await.body, b"x");
    assert_eq!(get(&gateway, "/b?events=put&events=delete").await.code(), "NotImplemented");

    cluster.put("a b+c", 10).await;
    let copy = Request::new(&gateway.url, "PUT", "/b/copy").header("x-amz-copy-source", "b%2Fa+b%2Bc");
    assert_eq!(copy.send("").await.code(), "200");
    assert_eq!(get(&gateway, "/b/copy").await.body, data("a b+c", 10));
}

#[tokio::test]
async fn as_many_entries_of_metadata_as_fit_its_limit_come_back() {
    let (_cluster, gateway) = start(Setup::new(6)).await;
    let names: Vec<_> = (100..600).map(|number| format!("x-amz-meta-{number}")).collect();
    let put = names.iter().fold(Request::new(&gateway.url, "PUT", "/b/k"), |put, name| put.header(name, "v"));
    assert_eq!(put.send("").await.code(), "200");
    let answer = get(&gateway, "/b/k").await;
    assert!(names.iter().all(|name| answer.header(name) == Some("v")));
}

#[tokio::test]
async fn a_control_character_is_a_reference_in_every_document_and_itself_in_an_object() {
    let (_cluster, gateway) = start(Setup::new(6)).await;
    let put = Request::new(&gateway.url, "PUT", "/b/a%0D%01").header("content-type", "application/xml");
    assert_eq!(put.send("<a>\r</a>").await.code(), "200");
    assert_eq!(get(&gateway, "/b/a%0D%01").await.body, b"<a>\r</a>");
    assert_eq!(get(&gateway, "/b").await.elements("Key"), ["a&#13;&#1;"]);
    let missing = get(&gateway, "/b/other%0D").await;
    assert!(missing.code() == "NoSuchKey" && !missing.body.contains(&b'\r'));
}
