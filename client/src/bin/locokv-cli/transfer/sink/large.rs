//! Writing a key that comes in several records, with a transaction for each.
//!
//! The key is marked as [unfinished] until it is whole. Each transaction asks for the key's length
//! before and after its piece. If the length has changed between two, the key was evicted or someone
//! else is writing it, and going on would leave a wrong value.

use locokv_client::{Client, Command, Error, Reply};

use super::restore::{Restorer, expiry};
use super::transaction::{self, CHANGED, Creation, accepted};
use crate::transfer::bytes::Bytes;
use crate::transfer::record::Record;
use crate::transfer::unfinished;

/// A key of which the server has a part.
pub struct LargeKey {
    pub key: Bytes,
    restorer: Restorer,
    length: u64,
}

impl LargeKey {
    /// Runs the first piece's transaction, unless the key is kept. Its replies are for [`Self::check`].
    pub async fn begin(
        client: &mut Client,
        record: &Record,
        replaces: bool,
    ) -> Result<Option<(Self, Vec<Reply>)>, Error> {
        let mut large = Self { key: record.key.clone(), restorer: Restorer::default(), length: 0 };
        let creation = Creation { key: &record.key, commands: large.commands(record) };
        let replies = transaction::create(client, &[creation], replaces).await?.pop().flatten();
        Ok(replies.map(|replies| (large, replies)))
    }

    pub async fn add(&mut self, client: &mut Client, record: &Record) -> Result<(), Error> {
        let replies = transaction::run(client, &self.commands(record)).await?;
        self.check(replies)?;
        if record.is_last {
            for command in expiry(record).into_iter().chain([unfinished::unmark(&self.key)]) {
                client.query::<()>(&command).await?;
            }
        }
        Ok(())
    }

    pub fn check(&mut self, replies: Vec<Reply>) -> Result<(), Error> {
        match accepted(replies)?[..] {
            [_, Reply::Integer(before), .., Reply::Integer(after)]
                if before as u64 == self.length =>
            {
                self.length = after as u64;
                Ok(())
            }
            _ => Err(Error::Refused(CHANGED.into())),
        }
    }

    fn commands(&mut self, record: &Record) -> Vec<Command> {
        let kind = record.value.kind().expect("a key that is gone is not written");
        let length = Command::new(kind.length_command()).arg(&self.key);
        let mut commands = vec![unfinished::mark(&self.key), length.clone()];
        commands.extend(self.restorer.commands(record));
        commands.push(length);
        commands
    }
}

/// Deletes a half-written key, and then its mark. A full server may refuse a transaction of the two.
pub async fn discard(client: &mut Client, key: &Bytes) -> Result<(), Error> {
    client.delete(&[key]).await?;
    client.query(&unfinished::unmark(key)).await
}
