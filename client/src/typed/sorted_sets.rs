//! Sorted sets.

use super::pairs;
use crate::client::Client;
use crate::command::Command;
use crate::error::Error;
use crate::from_reply::FromReply;

impl Client {
    /// Sets members' scores, and gives how many members are new.
    pub async fn sorted_set_add(
        &mut self,
        key: impl AsRef<[u8]>,
        members: &[(impl AsRef<[u8]>, f64)],
    ) -> Result<u64, Error> {
        let pairs: Vec<_> = members.iter().map(|(member, score)| (exact(*score), member)).collect();
        self.query(&pairs::append(Command::new("ZADD").arg(key), &pairs)).await
    }

    /// Adds to a member's score, which starts at zero, and gives the sum.
    pub async fn sorted_set_increment(
        &mut self,
        key: impl AsRef<[u8]>,
        member: impl AsRef<[u8]>,
        amount: f64,
    ) -> Result<f64, Error> {
        self.query(&Command::new("ZINCRBY").arg(key).arg(exact(amount)).arg(member)).await
    }

    /// Removes members, and gives how many existed.
    pub async fn sorted_set_remove(
        &mut self,
        key: impl AsRef<[u8]>,
        members: &[impl AsRef<[u8]>],
    ) -> Result<u64, Error> {
        self.query(&Command::new("ZREM").arg(key).args(members)).await
    }

    /// A member's score.
    pub async fn sorted_set_score(
        &mut self,
        key: impl AsRef<[u8]>,
        member: impl AsRef<[u8]>,
    ) -> Result<Option<f64>, Error> {
        self.query(&Command::new("ZSCORE").arg(key).arg(member)).await
    }

    /// The members from rank `first` to `last`, both included, with their scores. The lowest score has
    /// rank 0, and the highest is also -1.
    pub async fn sorted_set_range<T: FromReply>(
        &mut self,
        key: impl AsRef<[u8]>,
        first: i64,
        last: i64,
    ) -> Result<Vec<(T, f64)>, Error> {
        let range = Command::new("ZRANGE").arg(key).args([first.to_string(), last.to_string()]);
        pairs::parse(self.query(&range.arg("WITHSCORES")).await?)
    }
}

/// The shortest text that reads back as the same number.
fn exact(score: f64) -> String {
    format!("{score:e}")
}
