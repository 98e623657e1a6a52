//! What needs attention.
//!
//! Any part above may write here. The repairer and the surveyor read, so nobody has to call them.
//! A new term's first census finds the work again, and the handover gives it the suspicions.

mod backlog;
mod repair_queue;
mod request;
mod survey_requests;

use std::collections::VecDeque;

use parking_lot::Mutex;
use regrow_proto::{report, v1::Event};

pub(crate) use self::{
    backlog::{Assignment, BatchLimit, Counts, Pending, Stuck, Turn},
    request::{RepairRequest, note_node},
    survey_requests::{SurveyReason, Wanted},
};
use self::{repair_queue::RepairQueue, survey_requests::SurveyRequests};
use crate::term::WallClock;

const KEPT_EVENTS: usize = 64;

/// What a piece of work does about the nodes that it needs and that lag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum SlowNodes {
    /// It goes on without them, as other work is waiting.
    Skip,
    /// It waits for as long as they are up.
    Await,
}

pub(crate) struct Agenda {
    wall_clock: WallClock,
    repairs: RepairQueue,
    surveys: SurveyRequests,
    events: Mutex<VecDeque<Event>>,
}

impl Agenda {
    pub fn new(wall_clock: WallClock) -> Self {
        Self {
            wall_clock,
            repairs: RepairQueue::default(),
            surveys: SurveyRequests::default(),
            events: Mutex::default(),
        }
    }

    /// The stripes for the repairer to look at.
    pub fn repairs(&self) -> &RepairQueue {
        &self.repairs
    }

    /// What the surveyor has been asked for.
    pub fn surveys(&self) -> &SurveyRequests {
        &self.surveys
    }

    /// Logs something that an operator may want to know of, and keeps it for `status`.
    pub fn tell_operator(&self, text: String) {
        tracing::info!("{}", on_one_line(&text));
        let mut events = self.events.lock();
        if events.len() == KEPT_EVENTS {
            events.pop_front();
        }
        events.push_back(report!(Event { time_ms: (self.wall_clock)(), text: text }));
    }

    /// The latest of what operators were told, oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.events.lock().iter().cloned().collect()
    }
}

/// Escapes what could forge a line of the log or drive a terminal, as an event may quote a node or a client.
fn on_one_line(text: &str) -> String {
    let escape = |character: char| match character {
        '"' | '\'' => character.to_string(),
        _ => character.escape_debug().to_string(),
    };
    text.chars().map(escape).collect()
}

#[test]
fn an_event_is_logged_with_its_quotes_and_without_control_characters() {
    assert_eq!(on_one_line("the node's \"a\"\n\x1b[0m"), r#"the node's "a"\n\u{1b}[0m"#);
}
