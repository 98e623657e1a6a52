//! Which losses the catalog of equal servers goes on through.

use std::fmt;

use serde::Serialize;

use crate::output::count;

#[derive(Serialize)]
pub struct CatalogLayout {
    members: usize,
    /// How many hosts, and how many disks, it can lose at once and keep a majority, whichever those are.
    may_lose_hosts: usize,
    may_lose_disks: usize,
    #[serde(skip)]
    hosts: usize,
}

impl CatalogLayout {
    pub fn of_servers(hosts: usize, disks: usize) -> Self {
        let members = regrow_catalog::wanted_members(hosts).min(hosts * disks);
        let minority = (members - 1) / 2;
        Self { members, may_lose_hosts: if hosts >= members { minority } else { 0 }, may_lose_disks: minority, hosts }
    }
}

impl fmt::Display for CatalogLayout {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let command = "needs `regrow catalog take-over`";
        let losses = match (self.members, self.may_lose_hosts) {
            (1, _) => "it is lost with the disk".into(),
            (2, _) => format!("the loss of the disk that votes {command}"),
            (_, 0) if self.hosts == 1 => {
                format!("it goes on without any one disk; the loss of two of theirs {command}")
            }
            (_, 0) => format!("it goes on without any one disk; the loss of the host that has two {command}"),
            (_, hosts) => {
                format!("it goes on without any {}; the loss of more of theirs {command}", count(hosts as u64, "host"))
            }
        };
        write!(formatter, "{}: {losses}", count(self.members as u64, "member"))
    }
}
