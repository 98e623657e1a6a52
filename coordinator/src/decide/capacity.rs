//! How much more the cluster can store.

use regrow_codec::Code;
use regrow_proto::{codes, hosts::ClusterShape};

use super::{member::Member, topology::Host, view::View};

impl View {
    /// The nodes of a host that shards can stay on.
    fn lasting_nodes<'a>(&'a self, host: &'a Host) -> impl Iterator<Item = &'a Member> {
        host.nodes.iter().filter_map(|&node| self.get(node)).filter(|member| member.is_lasting())
    }

    /// The hosts and disks that shards can stay on.
    pub fn shape(&self) -> ClusterShape {
        let disks = |hosts: &[Host]| hosts.iter().map(|host| self.lasting_nodes(host).count()).collect();
        ClusterShape::new(self.topology().zones().map(disks).collect())
    }

    /// How many bytes of shards in this code the nodes could take. Each stripe needs n of them, and must not come
    /// to depend on a zone or a host more than placement would have it. So the room of a node, a host or a zone counts
    /// only as far as the others can match it.
    pub fn room_for(&self, code: &Code) -> u64 {
        // A node is given no stripe unless it has room for a full one's shard.
        let unusable = code.geometry(codes::stripe_len(code)).shard_len as u64;
        let room = |member: &Member| u128::from(member.free_bytes.saturating_sub(unusable));
        let of_host = |host: &Host| self.lasting_nodes(host).filter(|node| node.can_use(code)).map(room).collect();
        let rooms: Vec<Vec<Vec<u128>>> =
            self.topology().zones().map(|hosts| hosts.iter().map(of_host).collect()).collect();

        let most = self.shape().most_shards(code.n());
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

    /// The same room, in bytes of users' data.
    pub fn user_bytes_that_fit(&self, code: &Code) -> u64 {
        let shard_symbols = (code.n() * code.alpha()) as u128;
        (u128::from(self.room_for(code)) * code.message_symbols() as u128 / shard_symbols) as u64
    }
}
