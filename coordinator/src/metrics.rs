//! The coordinator's Prometheus metrics. Only the leader has those of the cluster.

use regrow_daemon::metrics::Samples;
use regrow_proto::v1::{CatalogMember, CatalogStatus, ClusterStatus, NodeStatus, ProfileStatus};

use crate::{catalog::Catalog, service::Office};

pub(crate) fn sample(out: &mut Samples, office: &Office) {
    let leader = office.leader();
    out.gauge("leader", "1 on the coordinator that leads", leader.is_ok().into());
    let Ok(leader) = leader else { return };
    cluster(out, leader.status_reporter().status());
    leader.term().jobs().sample(out);
    catalog(out, leader.term().catalog());
}

fn catalog(out: &mut Samples, catalog: &Catalog) {
    out.counter("catalog_read_records", "Records read from the catalog in this term", catalog.records_read());
    out.gauge("catalog_groups", "Distinct sets of nodes that stripes are on", catalog.index().totals().groups as u64)
}

fn catalog_members(out: &mut Samples, catalog: &CatalogStatus) {
    // A server may have several members, and one that is being replaced shares its address. The worst is shown.
    let of_members = |figure: fn(&CatalogMember) -> u64, worse: fn(u64, u64) -> u64| -> Vec<(&str, u64)> {
        let at_one_address = catalog.members.chunk_by(|a, b| a.address == b.address);
        at_one_address
            .filter_map(|all| Some((all[0].address.as_str(), all.iter().map(figure).reduce(worse)?)))
            .collect()
    };
    let up = of_members(|member| (member.state == "up").into(), u64::min);
    out.gauges("catalog_member_up", "1 if the member answers and has caught up", "member", &up);
    let lag = of_members(|member| member.lag, u64::max);
    out.gauges("catalog_member_lag", "Acknowledged writes that the member is not known to have", "member", &lag);
    let voters = catalog.members.iter().filter(|member| member.role != "learner").count();
    out.gauge("catalog_voters", "Members of the catalog that have a vote", voters as u64);
    out.gauge("catalog_may_fail", "How many more of those may fail before the catalog stops", catalog.may_fail.into())
}

fn cluster(out: &mut Samples, status: ClusterStatus) {
    let health = ["healthy", "degraded", "unavailable"].map(|state| (state, u64::from(status.health == state)));
    out.gauges("health", "1 for the cluster's state", "state", &health);
    if let Some(catalog) = &status.catalog {
        catalog_members(out, catalog);
    }
    let in_state = |state: &str| status.nodes.iter().filter(|node| node.state == state).count() as u64;
    out.gauges("nodes", "Nodes by state", "state", &["up", "suspect", "lost"].map(|state| (state, in_state(state))));
    let total_of_up = |figure: fn(&NodeStatus) -> u64| {
        status.nodes.iter().filter(|node| node.state == "up").map(figure).fold(0, u64::saturating_add)
    };
    let exposed = status.zones.iter().filter(|zone| !zone.survivable && status.zones.len() > 1).count();
    out.gauge(
        "unsurvivable_zones",
        "Zones whose loss would make objects unreadable, if there are several",
        exposed as u64,
    );
    let exposed = status.hosts.iter().filter(|host| !host.survivable && status.hosts.len() > 1).count();
    out.gauge(
        "unsurvivable_hosts",
        "Hosts whose loss would make objects unreadable, if there are several",
        exposed as u64,
    );
    let of_profiles = |figure: fn(&ProfileStatus) -> u64| -> Vec<(&str, u64)> {
        status.profiles.iter().map(|profile| (profile.profile.as_str(), figure(profile))).collect()
    };
    let writable = of_profiles(|profile| profile.writable.into());
    out.gauges("profile_writable", "1 if a put in the profile would be taken", "profile", &writable);
    let free_bytes = of_profiles(|profile| profile.free_bytes);
    out.gauges("profile_free_bytes", "User bytes that still fit in the profile", "profile", &free_bytes);
    out.gauge(
        "certificates_expiring",
        "1 while a certificate is about to expire",
        u64::from(!status.certificate_warnings.is_empty()),
    );
    out.gauge("clocks_disagree", "1 while clocks disagree", u64::from(!status.clock_warning.is_empty()));
    out.counter("node_faults", "Damaged shards and wrong products", status.nodes.iter().map(|node| node.faults).sum());
    out.gauge("stored_bytes", "Bytes of shards on the nodes that are up", total_of_up(|node| node.stored_bytes));
    out.gauge(
        "reclaimable_bytes",
        "Disk that their vacuums could give back",
        total_of_up(|node| node.reclaimable_bytes),
    );

    let census = status.census.unwrap_or_default();
    out.gauge("objects", "Objects", census.objects);
    out.gauge("object_bytes", "Bytes in objects", census.object_bytes);
    out.gauge("stripes", "Stripes", census.stripes);
    out.gauge("degraded_stripes", "Stripes with fewer than n live shards", census.degraded_stripes);
    out.gauge("misplaced_stripes", "Stripes that are spread worse than the cluster allows", census.misplaced_stripes);
    out.gauge("underprotected_objects", "Objects that auto would protect better now", census.underprotected_objects);
    out.gauge("unreadable_objects", "Objects with a stripe of fewer than k live shards", census.unreadable_objects);
    out.gauge("garbage_uploads", "Uploads that await collection", census.garbage_uploads);
    out.gauge("unclaimed_shards", "Shards that the catalog knows nothing of", census.unclaimed_shards);
    out.gauge("undecided_objects", "Objects that a recovery has left to the operator", census.undecided_objects);

    let repair = status.repair.unwrap_or_default();
    out.gauge("repair_pending_stripes", "Stripes with a shard to rebuild, move or remove", repair.pending);
    out.gauge("repair_waiting_stripes", "Of those, the ones that wait for a node", repair.waiting);
    out.counter("repair_rebuilt_shards", "Shards rebuilt", repair.shards_rebuilt);
    out.counter("repair_rebuilt_bytes", "Bytes of shards rebuilt", repair.bytes_rebuilt);
    out.counter("repair_network_bytes", "Bytes sent to rebuild them", repair.network_bytes);
    out.counter("repair_cross_host_bytes", "Of those, the bytes between hosts", repair.cross_host_bytes);
    out.counter("repair_cross_zone_bytes", "Of those, the bytes between zones", repair.cross_zone_bytes);
    out.counter("repair_disk_read_bytes", "Bytes read to rebuild them", repair.disk_read_bytes);
    out.counter("repair_reed_solomon_bytes", "Bytes that Reed-Solomon would have sent", repair.reed_solomon_bytes);
    out.counter(
        "repair_reed_solomon_cross_host_bytes",
        "Of those, the bytes between hosts",
        repair.reed_solomon_cross_host_bytes,
    );
    out.counter("repair_moved_bytes", "Bytes copied to drain, rebalance or spread", repair.bytes_moved)
}
