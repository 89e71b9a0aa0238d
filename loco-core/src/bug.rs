//! The library's planted bugs.

/// A bug to plant in a simulation, so that a test can show that it would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Bug {
    /// A guarded value's reader takes the leading guard first.
    GuardsInWrongOrder,
    /// A ring's writer changes its head while an earlier push of it is in flight.
    RingHeadNotAwaited,
    /// Atomics on device memory are taken to follow earlier puts.
    DeviceAtomicsUnfenced,
    /// A barrier announces its arrival with no global fence.
    BarrierUnfenced,
    /// A ring's reader takes all that is behind the head to have arrived.
    RingHeadTrusted,
    /// A put fence does nothing.
    PutFenceSkipped,
}
