//! Deciding whether a write should wait a moment for others, to share its sync with them.
//!
//! A sync through sled costs far more processor time than a small write does. So while many writers
//! are at work, a group waits for as long as the last one took. A single writer never sets that off.

use std::time::Duration;

use tokio::time::Instant;

/// A group of this many shows that there are writers enough to wait for.
const CROWD: usize = 4;
/// How many smaller groups it takes to show that they have gone.
const GROUPS_REMEMBERED: usize = 8;
/// No timer is finer than this, so groups that are quicker do not wait.
const SHORTEST_WAIT: Duration = Duration::from_millis(1);
const LONGEST_WAIT: Duration = Duration::from_millis(2);

/// Writes that share a sync.
#[derive(Clone, Copy, Debug)]
pub struct Group {
    /// How many writers wait for it.
    pub writers: usize,
    /// It had no room for another write.
    pub is_full: bool,
}

/// What the last groups of writes were like.
#[derive(Debug, Default)]
pub struct GroupCommit {
    /// How many more groups are to wait, unless one of them is a crowd.
    groups_to_wait: usize,
    last_took: Duration,
    /// Then there is a backlog, which a wait would only add to.
    last_was_full: bool,
}

impl GroupCommit {
    /// Waits for more writers, if they are to be expected. The first of a group has just come.
    pub async fn wait(&self) {
        if self.groups_to_wait > 0 && !self.last_was_full && self.last_took >= SHORTEST_WAIT {
            tokio::time::sleep(self.last_took.min(LONGEST_WAIT)).await;
        }
    }

    /// Runs the write of a group, and takes note of it.
    pub async fn write<T>(&mut self, group: Group, write: impl Future<Output = T>) -> T {
        let began = Instant::now();
        let outcome = write.await;
        self.last_took = began.elapsed();
        self.last_was_full = group.is_full;
        self.groups_to_wait =
            if group.writers >= CROWD { GROUPS_REMEMBERED } else { self.groups_to_wait.saturating_sub(1) };
        outcome
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;

    use super::*;

    async fn wait_after(group_commit: &mut GroupCommit, writers: usize, took: Duration) -> Duration {
        group_commit.write(Group { writers, is_full: false }, async { sleep(took).await }).await;
        let began = Instant::now();
        group_commit.wait().await;
        began.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn only_the_groups_soon_after_a_crowd_wait_and_no_longer_than_a_write_takes() {
        let mut group_commit = GroupCommit::default();
        let took = SHORTEST_WAIT;
        assert_eq!(wait_after(&mut group_commit, CROWD - 1, took).await, Duration::ZERO);
        assert_eq!(wait_after(&mut group_commit, CROWD, 100 * LONGEST_WAIT).await, LONGEST_WAIT);
        assert_eq!(wait_after(&mut group_commit, CROWD, Duration::ZERO).await, Duration::ZERO);
        for _ in 1..GROUPS_REMEMBERED {
            assert_eq!(wait_after(&mut group_commit, 1, took).await, took);
        }
        assert_eq!(wait_after(&mut group_commit, 1, took).await, Duration::ZERO);
    }

    #[tokio::test(start_paused = true)]
    async fn the_group_after_a_full_one_does_not_wait() {
        let mut group_commit = GroupCommit::default();
        group_commit.write(Group { writers: CROWD, is_full: true }, async { sleep(LONGEST_WAIT).await }).await;
        let began = Instant::now();
        group_commit.wait().await;
        assert_eq!(began.elapsed(), Duration::ZERO);
        assert_eq!(wait_after(&mut group_commit, 1, LONGEST_WAIT).await, LONGEST_WAIT);
    }
}
