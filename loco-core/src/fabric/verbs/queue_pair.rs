//! Reliable-connection queue pairs: their set-up, and posting to them.

use std::ffi::c_int;
use std::io;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use ffi::ibv_qp_attr_mask as Mask;
use ffi::ibv_send_flags as Flags;
use ffi::{ibv_qp_state as State, ibv_wr_opcode as Opcode};
use ibverbs_sys as ffi;
use serde::{Deserialize, Serialize};

use super::credits::Wake;
use super::endpoint::Endpoint;
use super::inline;
use super::sys::{ACCESS, Completions, Registration, created, status, thread_safe};
use crate::fabric::operation::{Atomic, DEVICE_MEMORY, Operation};
use crate::memory::WORD;

/// 4.096 µs times two to this power, 268 ms, before a packet is sent again.
const ACK_TIMEOUT: u8 = 16;
/// Not 7, which Soft-RoCE takes to mean for ever.
const RETRIES: u8 = 6;
/// A wake that comes before the first receives are posted is tried again, without limit, every 0.64 ms.
const RNR_RETRIES: u8 = 7;
const RNR_TIMER: u8 = 12;

/// How to reach one node's port and memory.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Route {
    pub endpoint: Endpoint,
    /// How many reads and atomics the device keeps outstanding on a queue pair. It queues the rest.
    pub reads: u8,
    /// Where its queue pairs' packet numbers start. It is random for each generation, so that a
    /// late packet for an old queue pair does not pass on a new one that has the same number.
    pub first_packet: u32,
    pub address: u64,
    pub key: u32,
    /// The key of its device memory, if it has any.
    pub device_key: u32,
    /// Where credits for its wakes are returned.
    pub credits_address: u64,
    pub credits_key: u32,
}

/// A queue pair that is yet to be connected.
pub(super) struct Unconnected {
    handle: Handle,
    local: Route,
    inline_bytes: u32,
}

/// A queue pair that is ready to send.
pub(super) struct QueuePair {
    handle: Handle,
    remote: Route,
    pub inline_bytes: u32,
}

/// An operation, and how it is to be sent.
#[derive(Clone, Copy)]
pub(super) struct Request {
    pub operation: Operation,
    pub is_inline: bool,
    /// `None` for a wake that is skipped, and for any other operation.
    pub wake: Option<Wake>,
}

/// Room to build a chain of work requests in.
#[derive(Default)]
pub(super) struct Chain {
    requests: Vec<ffi::ibv_send_wr>,
    pieces: Vec<ffi::ibv_sge>,
}

struct Handle {
    pointer: NonNull<ffi::ibv_qp>,
    registration: Arc<Registration>,
    _completions: Arc<Completions>,
}
thread_safe!(Handle);

impl Unconnected {
    pub fn new(
        registration: &Arc<Registration>,
        completions: &Arc<Completions>,
        local: Route,
        sends: usize,
        receives: usize,
    ) -> io::Result<Self> {
        let create = |inline_bytes: &mut u32| {
            let mut attributes = ffi::ibv_qp_init_attr {
                send_cq: completions.as_ptr(),
                recv_cq: completions.as_ptr(),
                qp_type: ffi::ibv_qp_type::IBV_QPT_RC,
                cap: ffi::ibv_qp_cap {
                    max_send_wr: sends as u32,
                    max_recv_wr: receives as u32,
                    max_send_sge: 1,
                    max_recv_sge: 1,
                    max_inline_data: *inline_bytes,
                },
                ..Default::default()
            };
            // SAFETY: the domain and the completion queue are alive, and the handle keeps them so.
            created(unsafe { ffi::ibv_create_qp(registration.device.domain(), &mut attributes) })
                .inspect(|_| *inline_bytes = attributes.cap.max_inline_data)
        };
        let (pointer, inline_bytes) = inline::negotiate(create)?;
        let handle = Handle {
            pointer,
            registration: registration.clone(),
            _completions: completions.clone(),
        };
        let attributes = ffi::ibv_qp_attr {
            port_num: local.endpoint.port,
            pkey_index: local.endpoint.pkey.index,
            qp_access_flags: ACCESS,
            ..Default::default()
        };
        handle.enter(
            State::IBV_QPS_INIT,
            attributes,
            Mask::IBV_QP_PKEY_INDEX | Mask::IBV_QP_PORT | Mask::IBV_QP_ACCESS_FLAGS,
        )?;
        Ok(Self { handle, local, inline_bytes })
    }

    pub fn number(&self) -> u32 {
        // SAFETY: the queue pair is alive, and its number does not change.
        unsafe { (*self.handle.pointer.as_ptr()).qp_num }
    }

    pub fn connect(self, remote: Route, number: u32) -> io::Result<QueuePair> {
        let Self { handle, local, inline_bytes } = self;
        let reads = local.reads.min(remote.reads);
        let attributes = ffi::ibv_qp_attr {
            path_mtu: local.endpoint.mtu.min(remote.endpoint.mtu),
            dest_qp_num: number,
            sq_psn: local.first_packet,
            rq_psn: remote.first_packet,
            max_dest_rd_atomic: reads,
            max_rd_atomic: reads,
            min_rnr_timer: RNR_TIMER,
            timeout: ACK_TIMEOUT,
            retry_cnt: RETRIES,
            rnr_retry: RNR_RETRIES,
            ah_attr: local.endpoint.address_vector(&remote.endpoint),
            ..Default::default()
        };
        let path =
            Mask::IBV_QP_AV | Mask::IBV_QP_PATH_MTU | Mask::IBV_QP_DEST_QPN | Mask::IBV_QP_RQ_PSN;
        handle.enter(
            State::IBV_QPS_RTR,
            attributes,
            path | Mask::IBV_QP_MAX_DEST_RD_ATOMIC | Mask::IBV_QP_MIN_RNR_TIMER,
        )?;
        let retries = Mask::IBV_QP_TIMEOUT | Mask::IBV_QP_RETRY_CNT | Mask::IBV_QP_RNR_RETRY;
        handle.enter(
            State::IBV_QPS_RTS,
            attributes,
            retries | Mask::IBV_QP_SQ_PSN | Mask::IBV_QP_MAX_QP_RD_ATOMIC,
        )?;
        Ok(QueuePair { handle, remote, inline_bytes })
    }
}

impl QueuePair {
    /// Posts `operations` with one doorbell. Only the last reports its success, under `id`; any
    /// that fails reports that under `id` as well.
    pub fn post(&self, chain: &mut Chain, operations: &[Request], id: u64) -> io::Result<()> {
        chain.requests.clear();
        chain.pieces.clear();
        for &operation in operations {
            let (request, piece) = self.translate(operation, id);
            chain.requests.push(request);
            chain.pieces.push(piece);
        }
        let Some(last) = chain.requests.last_mut() else { return Ok(()) };
        last.send_flags |= Flags::IBV_SEND_SIGNALED.0;
        let (requests, pieces) = (chain.requests.as_mut_ptr(), chain.pieces.as_mut_ptr());
        // SAFETY: both vectors hold one entry for each operation, and the call keeps no pointer to
        // them. Each piece lies in registered memory, which the queue pair keeps alive.
        unsafe {
            for index in 0..operations.len() {
                (*requests.add(index)).sg_list = pieces.add(index);
                if index > 0 {
                    (*requests.add(index - 1)).next = requests.add(index);
                }
            }
            self.post_send(requests)
        }
    }

    /// Puts the word at `local` in this node's `credits` at `remote` in the peer's. It completes
    /// under `id`.
    pub fn return_credits(
        &self,
        credits: &Registration,
        local: u64,
        remote: u64,
        id: u64,
    ) -> io::Result<()> {
        let mut piece = ffi::ibv_sge {
            addr: credits.address() + local,
            length: WORD as u32,
            lkey: credits.local_key(),
        };
        let mut request = ffi::ibv_send_wr {
            wr_id: id,
            opcode: Opcode::IBV_WR_RDMA_WRITE,
            send_flags: Flags::IBV_SEND_SIGNALED.0,
            sg_list: &mut piece,
            num_sge: 1,
            ..Default::default()
        };
        request.wr.rdma = ffi::ibv_send_wr__bindgen_ty_2__bindgen_ty_1 {
            remote_addr: self.remote.credits_address + remote,
            rkey: self.remote.credits_key,
        };
        // SAFETY: the request and its piece outlive the call, and it is not inline.
        unsafe { self.post_send(&mut request) }
    }

    /// Lets the peer send one more wake, which completes under `id`.
    pub fn post_receive(&self, id: u64) -> io::Result<()> {
        let mut request = ffi::ibv_recv_wr { wr_id: id, ..Default::default() };
        let post = self
            .handle
            .registration
            .device
            .operations()
            .post_recv
            .expect("every provider receives");
        // SAFETY: the queue pair is alive, and the request names no memory.
        status(unsafe { post(self.handle.pointer.as_ptr(), &mut request, &mut ptr::null_mut()) })
    }

    /// Stops the queue pair from sending anything more.
    pub fn disconnect(&self) -> io::Result<()> {
        self.handle.enter(State::IBV_QPS_ERR, Default::default(), Mask(0))
    }

    /// # Safety
    /// `requests` is a valid chain, whose inline pieces lie in mapped memory. The device checks the others.
    unsafe fn post_send(&self, requests: *mut ffi::ibv_send_wr) -> io::Result<()> {
        let post =
            self.handle.registration.device.operations().post_send.expect("every provider sends");
        // SAFETY: the queue pair is alive, and the caller guarantees the requests.
        status(unsafe { post(self.handle.pointer.as_ptr(), requests, &mut ptr::null_mut()) })
    }

    fn translate(
        &self,
        Request { operation, is_inline, wake }: Request,
        id: u64,
    ) -> (ffi::ibv_send_wr, ffi::ibv_sge) {
        let mut request = ffi::ibv_send_wr { wr_id: id, ..Default::default() };
        let (opcode, local, remote, len) = match operation {
            Operation::Put { local, remote, len } => {
                if is_inline {
                    request.send_flags = Flags::IBV_SEND_INLINE.0;
                }
                (Opcode::IBV_WR_RDMA_WRITE, local, remote, len)
            }
            Operation::Get { local, remote, len } => (Opcode::IBV_WR_RDMA_READ, local, remote, len),
            Operation::Atomic { local, remote, atomic: Atomic::FetchAdd(_) } => {
                (Opcode::IBV_WR_ATOMIC_FETCH_AND_ADD, local, remote, WORD as u32)
            }
            Operation::Atomic { local, remote, .. } => {
                (Opcode::IBV_WR_ATOMIC_CMP_AND_SWP, local, remote, WORD as u32)
            }
            Operation::RemoteFence => {
                request.send_flags = Flags::IBV_SEND_FENCE.0;
                (Opcode::IBV_WR_RDMA_WRITE, 0, 0, 0)
            }
            Operation::Wake(_) => match wake {
                Some(wake) => {
                    request.__bindgen_anon_1.imm_data = wake.encode();
                    (Opcode::IBV_WR_RDMA_WRITE_WITH_IMM, 0, 0, 0)
                }
                // It still has to complete in its turn.
                None => (Opcode::IBV_WR_RDMA_WRITE, 0, 0, 0),
            },
        };
        request.opcode = opcode;
        request.num_sge = c_int::from(len > 0);
        let (remote_addr, rkey) = match remote & DEVICE_MEMORY {
            0 => (self.remote.address + remote, self.remote.key),
            _ => (remote ^ DEVICE_MEMORY, self.remote.device_key),
        };
        if let Operation::Atomic { atomic, .. } = operation {
            let (compare_add, swap) = match atomic {
                Atomic::FetchAdd(amount) => (amount, 0),
                Atomic::CompareSwap { expected, new } => (expected, new),
            };
            request.wr.atomic = ffi::ibv_send_wr__bindgen_ty_2__bindgen_ty_2 {
                remote_addr,
                compare_add,
                swap,
                rkey,
            };
        } else {
            request.wr.rdma = ffi::ibv_send_wr__bindgen_ty_2__bindgen_ty_1 { remote_addr, rkey };
        }
        let registration = &self.handle.registration;
        // The device checks the key and bounds of all but inline data, which the CPU copies.
        assert!(
            registration.memory.holds(local, len as usize),
            "an operation reaches outside network memory"
        );
        (
            request,
            ffi::ibv_sge {
                addr: registration.address() + local,
                length: len,
                lkey: registration.local_key(),
            },
        )
    }
}

impl Handle {
    fn enter(
        &self,
        state: State::Type,
        mut attributes: ffi::ibv_qp_attr,
        mask: Mask,
    ) -> io::Result<()> {
        attributes.qp_state = state;
        // SAFETY: the queue pair is alive, and the call only reads `attributes`.
        status(unsafe {
            ffi::ibv_modify_qp(
                self.pointer.as_ptr(),
                &mut attributes,
                (mask | Mask::IBV_QP_STATE).0 as c_int,
            )
        })
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        // SAFETY: nothing else has the pointer. The device stops using our memory before this returns.
        unsafe { ffi::ibv_destroy_qp(self.pointer.as_ptr()) };
    }
}
