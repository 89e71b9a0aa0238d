//! Commands to any of several nodes.

use crate::command::Command;
use crate::connection::Connection;
use crate::error::Error;
use crate::from_reply::FromReply;
use crate::options::Options;
use crate::reply::Reply;
use crate::session::Session;

/// A connection to one of a cluster's nodes, which moves on to the next when that one fails.
///
/// | what happens | a read | a write |
/// |---|---|---|
/// | the connection is found closed before sending | sent to the next node | sent to the next node |
/// | the node answers `CLUSTERDOWN` or `LOADING` | repeated there | repeated there, unless it is a script or in a pipeline |
/// | no reply comes | repeated there | [`Error::InDoubt`] |
///
/// A call tries each node once. The password and the database carry over. An open transaction does not:
/// see [`Error::Interrupted`]. A write whose call is dropped is in doubt too, and the client stays usable.
/// One client makes one call at a time, so give each task its own.
#[derive(Debug)]
pub struct Client {
    addresses: Vec<String>,
    current: usize,
    connection: Option<Connection>,
    /// Whether the connection has yet to carry a call.
    is_new: bool,
    session: Session,
}

/// Keeps the session right when a call fails or is dropped.
struct Call<'a> {
    client: &'a mut Client,
    unanswered: &'a [Command],
}

impl Drop for Call<'_> {
    fn drop(&mut self) {
        self.client.session.follow_unanswered(self.unanswered);
    }
}

impl Client {
    /// Connects to the first of `addresses` that serves. Each is `host:port`.
    pub async fn connect(
        addresses: impl IntoIterator<Item: Into<String>>,
        options: Options,
    ) -> Result<Self, Error> {
        let addresses: Vec<_> = addresses.into_iter().map(Into::into).collect();
        let mut tries = addresses.len();
        if tries == 0 {
            return Err(Error::Invalid("a client needs a node's address".into()));
        }
        let mut client = Self {
            addresses,
            current: 0,
            connection: None,
            is_new: false,
            session: Session::new(options),
        };
        client.reconnect(&mut tries).await?;
        Ok(client)
    }

    /// The node that the next command goes to first.
    pub fn address(&self) -> &str {
        &self.addresses[self.current]
    }

    /// The database that is selected.
    pub fn database(&self) -> u32 {
        self.session.options.database
    }

    /// Whether commands are being queued, after a `MULTI` that was sent by itself.
    pub fn is_queueing(&self) -> bool {
        self.session.is_queueing()
    }

    /// Runs any command, and gives its reply as it is.
    pub async fn call(&mut self, command: &Command) -> Result<Reply, Error> {
        Ok(self.pipeline(std::slice::from_ref(command)).await?.remove(0))
    }

    /// Runs any command, and [parses](Reply::parse) its reply.
    pub async fn query<T: FromReply>(&mut self, command: &Command) -> Result<T, Error> {
        self.call(command).await?.parse()
    }

    /// Sends commands without waiting in between, and gives a reply for each. They are not atomic,
    /// and LocoKV keeps their order only where they share a key.
    pub async fn pipeline(&mut self, commands: &[Command]) -> Result<Vec<Reply>, Error> {
        if let Some(problem) = commands.iter().find_map(Command::problem) {
            return Err(Error::Invalid(problem.into()));
        }
        let mut call = Call { client: self, unanswered: commands };
        let replies = call.client.try_each_node(commands).await?;
        call.unanswered = &[];
        Ok(replies)
    }

    /// Runs commands atomically, and gives their replies. `None` if nothing has run, because a
    /// [watched](Client::watch) key has changed or the connection that watched it was lost. The watch
    /// ends whatever the outcome, so try again from [`Client::watch`].
    pub async fn transaction(&mut self, commands: &[Command]) -> Result<Option<Vec<Reply>>, Error> {
        if self.is_queueing() || commands.iter().any(breaks_a_transaction) {
            return Err(Error::Invalid("transactions do not nest".into()));
        }
        let mut replies = match self
            .pipeline(&[&[Command::new("MULTI")], commands, &[Command::new("EXEC")]].concat())
            .await
        {
            Err(Error::Interrupted) => return Ok(None),
            outcome => outcome?,
        };
        match replies.pop().expect("EXEC has a reply") {
            Reply::Array(replies) => Ok(Some(replies)),
            Reply::Nil => Ok(None),
            // The first refusal says more than EXECABORT does.
            last => replies
                .into_iter()
                .chain([last])
                .try_for_each(Reply::parse::<()>)
                .and(Err(Error::Unexpected(Reply::Nil))),
        }
    }

    async fn try_each_node(&mut self, commands: &[Command]) -> Result<Vec<Reply>, Error> {
        let (mut tries, may_write) = (self.addresses.len(), self.session.may_write(commands));
        loop {
            let connected = self.reconnect(&mut tries).await;
            // First, or the caller might try the same transaction again, by then with no watch.
            if self.session.holds_back(commands) {
                return Err(Error::Interrupted);
            }
            connected?;
            let was_in_transaction = self.session.is_in_transaction();
            self.is_new = false;
            let replies =
                match self.connection.as_mut().expect("it is connected").pipeline(commands).await {
                    Err(Error::NoReply(cause)) => {
                        let doubt = may_write
                            .then(|| format!("{} did not answer: {cause}", self.address()));
                        self.move_on(&mut tries);
                        if tries > 0 && !may_write {
                            continue;
                        }
                        return Err(doubt.map_or(Error::NoReply(cause), Error::InDoubt));
                    }
                    outcome => outcome?,
                };
            let is_turned_away =
                replies.iter().any(Reply::is_about_the_node) && self.addresses.len() > 1;
            if is_turned_away
                && tries > 1
                && !was_in_transaction
                && (!may_write || is_refused_whole(commands, &replies))
            {
                self.move_on(&mut tries);
                continue;
            }
            commands
                .iter()
                .zip(&replies)
                .for_each(|(command, reply)| self.session.follow(command, reply));
            if is_turned_away {
                self.move_on(&mut tries);
            }
            return Ok(replies);
        }
    }

    /// Makes sure of a connection, using up one of `tries` for each node that fails.
    async fn reconnect(&mut self, tries: &mut usize) -> Result<(), Error> {
        if self.connection.as_ref().is_some_and(|connection| self.is_new || connection.is_usable())
        {
            return Ok(());
        }
        self.connection = None;
        self.session.lose_connection();
        loop {
            // A stalled node still takes connections, and a write sent there would be in doubt.
            let probe = (self.addresses.len() > 1).then(|| Command::new("PING"));
            match Connection::open_greeting(self.address(), &self.session.options, probe).await {
                Ok(connection) => {
                    // With no reply read yet, TLS may have more to say, which would pass for a goodbye.
                    self.is_new = self.addresses.len() == 1 && self.session.options.tls.is_some();
                    self.connection = Some(connection);
                    return Ok(());
                }
                Err(error) => {
                    self.move_on(tries);
                    if *tries == 0 {
                        return Err(error);
                    }
                }
            }
        }
    }

    fn move_on(&mut self, tries: &mut usize) {
        (self.connection, self.current) = (None, (self.current + 1) % self.addresses.len());
        self.session.lose_connection();
        *tries -= 1;
    }
}

fn breaks_a_transaction(command: &Command) -> bool {
    command.is_any(&["MULTI", "EXEC", "DISCARD", "RESET", "WATCH", "QUIT"])
}

/// Whether this is one command or one transaction, which the node has turned away. A script could
/// make such a refusal up after it has written.
fn is_refused_whole(commands: &[Command], replies: &[Reply]) -> bool {
    let is_one = match commands {
        [only] => !only.is_any(&["EVAL", "EVALSHA", "FCALL"]),
        [first, queued @ .., last] => {
            first.is("MULTI")
                && last.is("EXEC")
                && !queued.iter().any(breaks_a_transaction)
                && !matches!(replies[0], Reply::Error(_))
        }
        [] => false,
    };
    is_one && replies.last().is_some_and(Reply::is_about_the_node)
}
