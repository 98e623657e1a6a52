//! Malformed and oversized requests to a node.

use bytes::Bytes;
use regrow_proto::v1::{self, node_client::NodeClient, order::Method};
use tonic::Code;

use super::{check_unharmed, crowded, peak_memory, refused, seat, send_raw, stripe, write_shard};
use crate::harness::{Setup, data};

#[tokio::test]
async fn a_node_refuses_bad_requests_and_keeps_what_it_has() {
    let cluster = Setup::new(1).start().await;
    let daemon = &cluster.nodes[0];
    let (info, shards) = stripe(1, 50_000);
    let node = daemon.number();
    let mut client = NodeClient::new(daemon.channel());
    write_shard(daemon, &info, 0, &shards[0]).await.unwrap();
    let held = daemon.inventory().await;
    let memory = peak_memory(daemon);

    let with = |change: &dyn Fn(&mut v1::StripeInfo)| {
        let mut changed = info.clone();
        change(&mut changed);
        changed
    };
    // A description is a version, a family and a form, then n, k and d in LEB128.
    let billion = [0x80, 0x94, 0xeb, 0xdc, 0x03];
    let descriptions = [
        (with(&|info| info.id.truncate(23)), "24 bytes"),
        (with(&|info| info.data_len = u32::MAX), "bytes in a stripe"),
        (with(&|info| info.digests[1].push(0)), "digest has 16 bytes"),
        (with(&|info| info.digests.resize(1000, Vec::new())), "too many digests"),
        (with(&|info| info.code.clear()), "ends early"),
        (with(&|info| info.code[0] = 99), "99"),
        (with(&|info| info.code[4] = 0), ""),
        (with(&|info| info.code = vec![1; 100_000]), "code's description"),
        (with(&|info| drop(info.code.splice(3..4, billion))), ""),
        (with(&|info| drop(info.code.splice(3..6, billion.repeat(3)))), ""),
    ];
    for (bad, words) in &descriptions {
        refused(write_shard(daemon, bad, 1, &shards[1]).await, words);
    }
    refused(write_shard(daemon, &info, u32::MAX, &shards[1]).await, "there is no shard");
    refused(write_shard(daemon, &info, 1, &shards[1].slice(1..)).await, "exactly");
    refused(write_shard(daemon, &info, 1, &Bytes::from(vec![0; 1 << 20])).await, "exactly");
    refused(write_shard(daemon, &info, 1, &shards[2]).await, "digest");
    refused(client.write_shard(futures::stream::empty()).await, "header");

    let name = |index: u32| Some(v1::ShardName { stripe: info.id.clone(), index, digest: info.digests[0].clone() });
    let read = |shard, ranges: &[(u32, u32)]| {
        let ranges = ranges.iter().map(|&(offset, len)| v1::ByteRange { offset, len }).collect();
        v1::ReadShardRequest { node, shard, ranges }
    };
    refused(client.read_shard(read(None, &[])).await, "lacks its shard");
    for ranges in [&[(0, u32::MAX)][..], &[(u32::MAX, u32::MAX)], &[(0, 1000); 1000]] {
        refused(client.read_shard(read(name(0), ranges)).await, "ranges must");
    }
    assert_eq!(client.read_shard(read(name(u32::MAX), &[])).await.unwrap_err().code(), Code::NotFound);
    let misaddressed = v1::ReadShardRequest { node: node ^ 1, ..read(name(0), &[]) };
    assert_eq!(client.read_shard(misaddressed).await.unwrap_err().code(), Code::FailedPrecondition);

    let item = |read| v1::read_shards_request::Item { request_id: 0, read };
    let items = vec![item(None), item(Some(read(name(0), &[(3, 5)]))), item(Some(read(name(0), &[(0, u32::MAX)])))];
    let answers = client.read_shards(v1::ReadShardsRequest { items }).await.unwrap().into_inner().answers;
    assert!(answers[0].message.contains("lacks its shard") && answers[2].message.contains("ranges must"));
    assert_eq!(answers[1].frame.as_ref().unwrap().data, shards[0][3..8]);
    refused(client.read_shards(v1::ReadShardsRequest { items: vec![item(None); 65] }).await, "too many shards");
    refused(
        client.write_shards(v1::WriteShardsRequest { items: vec![Default::default(); 65] }).await,
        "too many shards",
    );

    let item = |lost, gathered: &[(u32, u32)]| {
        let helper = |&(index, receiver)| v1::Helper { seat: Some(seat(daemon, index)), digest: Vec::new(), receiver };
        let gathered = gathered.iter().map(helper).collect();
        v1::helper_products_request::Item {
            shard: name(0),
            code: info.code.clone(),
            lost,
            data_len: info.data_len,
            helpers: vec![0, 2],
            gathered,
        }
    };
    for (items, words) in [
        (vec![item(u32::MAX, &[])], "there is no shard"),
        (vec![item(0, &[])], "named twice"),
        (vec![item(1, &[]); 65], "too many helper products"),
        (vec![item(1, &[(1, 0)])], "is no helper"),
        (vec![item(1, &[(2, 0), (2, 0)])], "named twice"),
        (vec![item(1, &[(2, 2)])], "must arrive"),
        (vec![v1::helper_products_request::Item { data_len: u32::MAX, ..item(1, &[]) }], "too many bytes"),
    ] {
        refused(client.helper_products(v1::HelperProductsRequest { node, items }).await, words);
    }

    let order = |method: Method, sources: &[u32], targets: &[u32]| {
        let seats = |indices: &[u32]| indices.iter().map(|&index| seat(daemon, index)).collect();
        v1::Order {
            method: method.into(),
            stripe: Some(info.clone()),
            sources: seats(sources),
            targets: seats(targets),
            receivers: Vec::new(),
        }
    };
    let huge = v1::Order { stripe: Some(with(&|info| info.data_len = 8 << 20)), ..order(Method::Copy, &[1], &[1]) };
    let term = super::LATE_TERM;
    for (orders, words) in [
        (vec![order(Method::Unspecified, &[0, 2], &[1])], "no method"),
        (vec![order(Method::Regenerate, &[0], &[1])], "needs 2 sources"),
        (vec![order(Method::Regenerate, &[0, 2], &[])], "first target"),
        (vec![order(Method::Regenerate, &[0, 0], &[1])], "do not fit"),
        (vec![order(Method::Regenerate, &[0, 2], &[1])], "got 0 helpers"),
        (vec![v1::Order { receivers: vec![2, 0], ..order(Method::Regenerate, &[0, 2], &[1]) }], "must arrive"),
        (vec![v1::Order { receivers: vec![1; 3], ..order(Method::Regenerate, &[0, 2], &[1]) }], "too many receivers"),
        (vec![order(Method::Reconstruct, &[0, 2], &[u32::MAX])], "there is no shard"),
        (vec![order(Method::Adopt, &[], &[1]); 65], "too many orders"),
        (vec![huge; 64], "too many bytes of shards"),
    ] {
        refused(client.rebuild(v1::RebuildRequest { node, term, orders }).await, words);
    }

    let stripes = vec![info.id.clone(); 65];
    refused(client.probe(v1::ProbeRequest { node, stripes, verify: Vec::new() }).await, "too many stripes");
    refused(client.inventory(v1::InventoryRequest { node, after_stripe: vec![1], detail: true }).await, "24 bytes");
    // An empty id would be a prefix of every upload's.
    let uploads = vec![info.id[..16].to_vec(), Vec::new()];
    refused(client.discard(v1::DiscardRequest { node, term, uploads, ..Default::default() }).await, "16 bytes");
    let labels =
        vec![v1::Label { amended: None, upload: info.id[..16].to_vec(), retired: false, body: vec![0; 1 << 20] }];
    refused(client.put_labels(v1::PutLabelsRequest { node, mark: None, labels }).await, "bytes in a label");

    refused(send_raw(daemon, "Node/Probe", vec![0; 5 << 20]).await, "too large");
    for (method, field) in [("Rebuild", 3), ("HelperProducts", 2), ("Discard", 3), ("PutLabels", 3), ("WriteShards", 1)]
    {
        refused(send_raw(daemon, &format!("Node/{method}"), crowded(field)).await, "too many fields");
    }
    for method in ["WriteShard", "ReadShard", "HelperProducts", "Rebuild", "Probe", "Discard", "PutLabels"] {
        send_raw(daemon, &format!("Node/{method}"), data(method, 300)).await.unwrap_err();
    }
    check_unharmed(daemon, memory);
    assert_eq!(daemon.inventory().await, held);
}
