//! Channels, which give regions their names and match them between nodes.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;

use super::allocator::Placement;
use super::mailbox::{Description, Message, Span};
use super::node::Manager;
use super::region::Region;
use crate::error::Error;
use crate::ids::NodeId;

/// A named meeting point of some nodes, on which objects are built.
///
/// Every participant builds the same sub-channels and regions and then calls [`Channel::join`].
/// `/` in a name marks a sub-channel and `.` a region: `bar/sst/ov0.word`.
pub struct Channel<'a> {
    manager: &'a Manager,
    name: String,
    nodes: Vec<NodeId>,
    /// The regions of the root channel and of everything below it.
    regions: Rc<RefCell<Vec<Region>>>,
    is_root: bool,
}

impl Manager {
    /// A channel among `nodes`. The other nodes need not know of it.
    ///
    /// # Panics
    /// If one of them is not a node of the cluster.
    pub fn channel(&self, name: &str, nodes: &[NodeId]) -> Channel<'_> {
        Channel::root(self, name, nodes)
    }
}

impl<'a> Channel<'a> {
    fn root(manager: &'a Manager, name: &str, nodes: &[NodeId]) -> Self {
        let nodes = subset(nodes, manager.nodes());
        Self { manager, name: name.into(), nodes, regions: Rc::default(), is_root: true }
    }

    /// The manager that the channel belongs to.
    pub fn manager(&self) -> &'a Manager {
        self.manager
    }

    /// The full name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The participants, in rising order.
    pub fn nodes(&self) -> &[NodeId] {
        &self.nodes
    }

    /// A sub-channel with the same participants.
    pub fn sub(&self, name: &str) -> Self {
        self.sub_among(name, &self.nodes)
    }

    /// A sub-channel among some of the participants. The others may build it too, but hold none
    /// of its regions and cannot use them.
    ///
    /// # Panics
    /// If one of `nodes` is not a participant.
    pub fn sub_among(&self, name: &str, nodes: &[NodeId]) -> Self {
        Self {
            manager: self.manager,
            name: format!("{}/{name}", self.name),
            nodes: subset(nodes, &self.nodes),
            regions: self.regions.clone(),
            is_root: false,
        }
    }

    /// A region of `len` bytes on every participant.
    pub fn region(&self, name: &str, len: u64) -> Result<Region, Error> {
        self.add_region(name, len, true, Placement::Host)
    }

    /// A region of `len` bytes here, and of whatever length each other participant chooses.
    pub fn uneven_region(&self, name: &str, len: u64) -> Result<Region, Error> {
        self.add_region(name, len, false, Placement::Host)
    }

    /// As [`Channel::uneven_region`], but it holds what it held in the last generation of its
    /// [`Host`](crate::Host). It must be its manager's first region.
    pub fn lasting_region(&self, name: &str, len: u64) -> Result<Region, Error> {
        self.add_region(name, len, false, Placement::Lasting)
    }

    pub(crate) fn require(&self, node: NodeId) -> Result<(), Error> {
        if self.nodes.contains(&node) {
            return Ok(());
        }
        Err(Error::Config(format!(
            "node {node} is not a participant of channel {:?}. List it among the channel's nodes",
            self.name
        )))
    }

    /// A region that only remote atomics will touch, in device memory as far as there is any.
    pub(crate) fn atomics_region(&self, name: &str, len: u64) -> Result<Region, Error> {
        self.add_region(name, len, true, Placement::DeviceIfAny)
    }

    /// Waits until every participant has built the channel, and learns where their regions are.
    /// After that the channel's objects can be used.
    ///
    /// It waits for as long as the participants live, so they must join channels in one order.
    ///
    /// # Panics
    /// On a sub-channel, which is joined with its root.
    pub fn join(self) -> Result<(), Error> {
        self.join_with(|_, _| Ok(()), |_| {})
    }

    /// [`Channel::join`], with callbacks for each other participant.
    ///
    /// `on_join` is called when that node is known to have the channel. It may build more on the
    /// channel, among the two nodes alone. `on_connect` is called when that node's regions can be used.
    ///
    /// ```
    /// # use loco_core::{Config, Manager, NodeId};
    /// # let manager = Manager::start(Config::alone(NodeId(1)), |_| {})?;
    /// let (me, mut mailboxes) = (manager.node(), Vec::new());
    /// manager.channel("mail", manager.nodes()).join_with(
    ///     |channel, peer| {
    ///         let pair = [me.min(peer), me.max(peer)];
    ///         let channel = channel.sub_among(&format!("{}-{}", pair[0], pair[1]), &pair);
    ///         channel.region("box", 64).map(|mailbox| mailboxes.push(mailbox))
    ///     },
    ///     |peer| println!("connected to node {peer}"),
    /// )?;
    /// assert_eq!(mailboxes.len(), manager.nodes().len() - 1);
    /// # Ok::<(), loco_core::Error>(())
    /// ```
    pub fn join_with(
        self,
        mut on_join: impl FnMut(&Self, NodeId) -> Result<(), Error>,
        mut on_connect: impl FnMut(NodeId),
    ) -> Result<(), Error> {
        assert!(self.is_root, "join the root of {}, not the sub-channel", self.name);
        let (manager, channel) = (self.manager, || self.name.clone());
        self.require(manager.node())?;
        let peers = || self.nodes.iter().copied().filter(|&node| node != manager.node());
        peers().try_for_each(|peer| manager.send(peer, Message::Join { channel: channel() }))?;
        for peer in peers() {
            manager
                .mailbox
                .wait(peer, &manager.liveness, |pending| pending.joins.take(&(peer, channel())))?;
            on_join(&self, peer)?;
            let regions = self
                .shared_with(peer)
                .iter()
                .map(|region| region.describe(manager.node()))
                .collect();
            manager.send(peer, Message::Connect { channel: channel(), regions })?;
        }
        for peer in peers() {
            let regions = manager.mailbox.wait(peer, &manager.liveness, |pending| {
                pending.connects.remove(&(peer, channel()))
            })?;
            self.connect(peer, regions).map_err(|problem| Error::Mismatch {
                peer,
                reason: format!("{problem}. Build channel {:?} alike on all its nodes", self.name),
            })?;
            on_connect(peer);
        }
        Ok(())
    }

    fn add_region(
        &self,
        name: &str,
        len: u64,
        is_even: bool,
        placement: Placement,
    ) -> Result<Region, Error> {
        let region = Region::new(format!("{}.{name}", self.name), &self.nodes, is_even);
        if self.nodes.contains(&self.manager.node()) {
            let offset = self.manager.allocate(region.name(), len, placement)?;
            region.place(self.manager.node(), Span { offset, len });
            self.regions.borrow_mut().push(region.clone());
        }
        Ok(region)
    }

    fn shared_with(&self, peer: NodeId) -> Vec<Region> {
        self.regions
            .borrow()
            .iter()
            .filter(|region| region.nodes().contains(&peer))
            .cloned()
            .collect()
    }

    /// Checks that `peer` has the regions that we expect of it and no others, and notes where.
    fn connect(&self, peer: NodeId, theirs: Vec<Description>) -> Result<(), String> {
        let mut theirs: HashMap<_, _> =
            theirs.into_iter().map(|region| (region.name.clone(), region)).collect();
        for region in self.shared_with(peer) {
            let Description { name, is_even, span } = region.describe(self.manager.node());
            let other = theirs
                .remove(&name)
                .ok_or_else(|| format!("node {peer} has no region {name:?}"))?;
            if (is_even || other.is_even) && other.span.len != span.len {
                return Err(format!(
                    "region {name:?} has {} bytes on node {peer} and {} here",
                    other.span.len, span.len
                ));
            }
            region.place(peer, other.span);
        }
        theirs.keys().min().map_or(Ok(()), |name| Err(format!("this node has no region {name:?}")))
    }
}

fn subset(nodes: &[NodeId], among: &[NodeId]) -> Vec<NodeId> {
    assert!(nodes.iter().all(|node| among.contains(node)), "{nodes:?} are not all among {among:?}");
    among.iter().copied().filter(|node| nodes.contains(node)).collect()
}
