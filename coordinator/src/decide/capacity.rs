//! How much more the cluster can store.

use std::{collections::BTreeMap, sync::Arc};

use regrow_codec::Code;
use regrow_proto::{codes, hosts::ClusterShape};

use super::{member::Member, topology::Host, view::View};

impl View {
    /// Something of each node that counts, by zone and host.
    fn by_host<T>(&self, counts: impl Fn(&Member) -> bool, figure: impl Fn(&Member) -> T) -> Vec<Vec<Vec<T>>> {
        let of_host = |host: &Host| {
            host.nodes.iter().filter_map(|&node| self.get(node)).filter(|node| counts(node)).map(&figure).collect()
        };
        self.topology().zones().map(|hosts| hosts.iter().map(of_host).collect()).collect()
    }

    pub(super) fn shape_where(&self, counts: impl Fn(&Member) -> bool) -> ClusterShape {
        shape_of(&self.by_host(counts, |_| ()))
    }

    /// The hosts and disks that shards can stay on.
    pub fn shape(&self) -> Arc<ClusterShape> {
        self.topology().remember(self.shape_where(Member::is_lasting))
    }

    /// The same without the nodes that are known to be too full for this code.
    pub fn shape_with_room(&self, code: &Code) -> ClusterShape {
        let shard_len = full_shard_len(code);
        self.shape_where(|member| member.is_lasting() && member.may_have_room_for(shard_len))
    }

    /// How many bytes of shards in this code the nodes could take now.
    pub fn room_for(&self, code: &Code) -> u64 {
        self.room_on(code, |member| member.is_up() && member.is_lasting())
    }

    /// How many more bytes of users' data fit in this code, once the suspect nodes are back.
    pub fn user_bytes_that_fit(&self, code: &Code) -> u64 {
        let shard_bytes = u128::from(self.room_on(code, Member::is_lasting));
        (shard_bytes * code.message_symbols() as u128 / (code.n() * code.alpha()) as u128) as u64
    }

    /// Each stripe needs n nodes, and must not come to depend on a zone or a host more than placement would have it.
    /// So the room of a node, a host or a zone counts only as far as the others can match it. Nodes on one file
    /// system have equal shares of its room.
    fn room_on(&self, code: &Code, counts: fn(&Member) -> bool) -> u64 {
        let mut sharers: BTreeMap<&str, u64> = BTreeMap::new();
        for file_system in
            self.members().filter(|member| counts(member)).filter_map(|member| member.file_system.as_ref())
        {
            *sharers.entry(&file_system.id).or_default() += 1;
        }
        let unusable = full_shard_len(code);
        let room = |member: &Member| {
            let share = member.file_system.as_ref().map_or(u64::MAX, |shared| shared.free_bytes / sharers[&*shared.id]);
            u128::from(member.free_bytes.min(share).saturating_sub(unusable))
        };
        let rooms = self.by_host(counts, room);

        let most = shape_of(&rooms).most_shards(&code.profile());
        let at_least_the_parity = |shards: usize| shards.max(code.n() - code.k()) as u128;
        let (most_in_a_zone, most_on_a_host) =
            (at_least_the_parity(most.in_a_zone), at_least_the_parity(most.on_a_host));
        let n = code.n() as u128;
        // Whether stripes fit whose first shards have so many bytes in all.
        let fits = |bytes: u128| {
            let on_host =
                |nodes: &Vec<u128>| nodes.iter().map(|&room| room.min(bytes)).sum::<u128>().min(most_on_a_host * bytes);
            let in_zone = |hosts: &Vec<Vec<u128>>| hosts.iter().map(on_host).sum::<u128>().min(most_in_a_zone * bytes);
            rooms.iter().map(in_zone).sum::<u128>() >= n * bytes
        };
        let (mut fitting, mut too_much) = (0, rooms.iter().flatten().flatten().sum::<u128>() / n + 1);
        while fitting + 1 < too_much {
            let middle = fitting.midpoint(too_much);
            if fits(middle) { fitting = middle } else { too_much = middle }
        }
        (fitting * n).try_into().unwrap_or(u64::MAX)
    }
}

/// A node is given no stripe unless it has more room than this.
pub(crate) fn full_shard_len(code: &Code) -> u64 {
    code.geometry(codes::stripe_len(code)).shard_len as u64
}

fn shape_of<T>(zones: &[Vec<Vec<T>>]) -> ClusterShape {
    ClusterShape::new(zones.iter().map(|hosts| hosts.iter().map(Vec::len).collect()).collect())
}
