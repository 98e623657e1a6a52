//! The records of time: the stopwatch, the nodes' absences, and the time of day.

/// What one term hands to the next, so that frequent elections do not put off repair and
/// collection for ever.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ClocksRecord {
    /// The term that wrote it. It is of use to the very next term only.
    #[prost(uint64, tag = 1)]
    pub term: u64,
    #[prost(uint64, tag = 2)]
    pub stopwatch_ms: u64,
    /// The stopwatch's first reading. Every upload counts as used at that time.
    #[prost(uint64, tag = 3)]
    pub stopwatch_origin_ms: u64,
    #[prost(message, repeated, tag = 4)]
    pub absences: Vec<AbsenceRecord>,
    /// The upload that the survey under way has reached, where the next term takes it up.
    #[prost(bytes, tag = 5)]
    pub survey_position: Vec<u8>,
}

/// The cluster's own record of the time of day. `decide/timekeeping.rs` explains it.
#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct TimeRecord {
    #[prost(uint64, tag = 1)]
    pub trusted_ms: u64,
    #[prost(uint64, tag = 2)]
    pub candidate_ms: u64,
    #[prost(uint64, tag = 3)]
    pub candidate_age_ms: u64,
    #[prost(message, repeated, tag = 4)]
    pub backdated: Vec<BackdatedPeriod>,
    /// How far the trusted time has been set back, with the dates that count as backdated if that is undone.
    #[prost(message, optional, tag = 5)]
    pub set_back: Option<BackdatedPeriod>,
    /// The first of the latest dates, if no majority has confirmed them.
    #[prost(uint64, optional, tag = 6)]
    pub unconfirmed_since_ms: Option<u64>,
}

impl TimeRecord {
    pub fn starting_at(time_ms: u64) -> Self {
        Self { trusted_ms: time_ms, candidate_ms: time_ms, ..Self::default() }
    }
}

/// Dates that were given out by a clock which was behind, or may have been.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct BackdatedPeriod {
    #[prost(uint64, tag = 1)]
    pub first_ms: u64,
    #[prost(uint64, tag = 2)]
    pub last_ms: u64,
    /// How far it was behind.
    #[prost(uint64, tag = 3)]
    pub by_ms: u64,
    /// It stands for several periods, so each of its dates may have been given as late as `last_ms` plus `by_ms`.
    #[prost(bool, tag = 4)]
    pub is_merged: bool,
}

#[derive(Clone, PartialEq, prost::Message)]
pub(crate) struct ExportedClocks {
    #[prost(message, required, tag = 1)]
    pub time: TimeRecord,
    #[prost(uint64, tag = 2)]
    pub stopwatch_ms: u64,
}

/// A node that is not up, or has not been up for long.
#[derive(Clone, Copy, PartialEq, prost::Message)]
pub(crate) struct AbsenceRecord {
    #[prost(fixed64, tag = 1)]
    pub node: u64,
    #[prost(uint64, tag = 2)]
    pub absent_ms: u64,
    #[prost(uint32, tag = 3)]
    pub setbacks: u32,
    /// Its peers could not reach it.
    #[prost(bool, tag = 4)]
    pub cut_off: bool,
}
