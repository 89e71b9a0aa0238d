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

use super::sys::{ACCESS, Completions, Registration, created, status, thread_safe};
use crate::fabric::{Atomic, DEVICE_MEMORY, Operation};
use crate::memory::WORD;

/// Inline sizes to try. A put this short travels in its work request, which saves the NIC a read.
const INLINE_BYTES: [u32; 3] = [220, 60, 0];
/// 4.096 µs times two to this power, 268 ms, before a packet is sent again.
const ACK_TIMEOUT: u8 = 16;
/// Not 7, which Soft-RoCE takes to mean for ever.
const RETRIES: u8 = 6;
/// A wake that finds no receive posted is tried again, without limit, every 0.64 ms.
const RNR_RETRIES: u8 = 7;
const RNR_TIMER: u8 = 12;

/// How to reach one node's port and memory.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Route {
    pub port: u8,
    pub lid: u16,
    pub gid: [u8; 16],
    pub gid_index: u8,
    pub is_ethernet: bool,
    pub mtu: u32,
    /// How many reads and atomics the device keeps outstanding on a queue pair. It queues the rest.
    pub reads: u8,
    /// Where its queue pairs' packet numbers start. It is random for each generation, so that a
    /// late packet for an old queue pair does not pass on a new one that has the same number.
    pub first_packet: u32,
    pub address: u64,
    pub key: u32,
    /// The key of its device memory, if it has any.
    pub device_key: u32,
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
    inline_bytes: u32,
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
        let create = |inline_bytes| {
            let mut attributes = ffi::ibv_qp_init_attr {
                send_cq: completions.as_ptr(),
                recv_cq: completions.as_ptr(),
                qp_type: ffi::ibv_qp_type::IBV_QPT_RC,
                cap: ffi::ibv_qp_cap {
                    max_send_wr: sends as u32,
                    max_recv_wr: receives as u32,
                    max_send_sge: 1,
                    max_recv_sge: 1,
                    max_inline_data: inline_bytes,
                },
                ..Default::default()
            };
            // SAFETY: the domain and the completion queue are alive, and the handle keeps them so.
            created(unsafe { ffi::ibv_create_qp(registration.device.domain(), &mut attributes) })
                .map(|pointer| (pointer, inline_bytes))
        };
        let [largest, smaller @ ..] = INLINE_BYTES;
        let (pointer, inline_bytes) = smaller
            .into_iter()
            .fold(create(largest), |made, bytes| made.or_else(|_| create(bytes)))?;
        let handle = Handle {
            pointer,
            registration: registration.clone(),
            _completions: completions.clone(),
        };
        let attributes = ffi::ibv_qp_attr {
            port_num: local.port,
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
            path_mtu: local.mtu.min(remote.mtu),
            dest_qp_num: number,
            sq_psn: local.first_packet,
            rq_psn: remote.first_packet,
            max_dest_rd_atomic: reads,
            max_rd_atomic: reads,
            min_rnr_timer: RNR_TIMER,
            timeout: ACK_TIMEOUT,
            retry_cnt: RETRIES,
            rnr_retry: RNR_RETRIES,
            ah_attr: ffi::ibv_ah_attr {
                port_num: local.port,
                dlid: remote.lid,
                is_global: local.is_ethernet.into(),
                grh: ffi::ibv_global_route {
                    dgid: ffi::ibv_gid { raw: remote.gid },
                    sgid_index: local.gid_index,
                    hop_limit: 64,
                    ..Default::default()
                },
                ..Default::default()
            },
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
    pub fn post(&self, chain: &mut Chain, operations: &[Operation], id: u64) -> io::Result<()> {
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
        let post =
            self.handle.registration.device.operations().post_send.expect("every provider sends");
        // SAFETY: both vectors hold one entry for each operation, and the call keeps no pointer to
        // them. Each piece lies in registered memory, which the queue pair keeps alive.
        unsafe {
            for index in 0..operations.len() {
                (*requests.add(index)).sg_list = pieces.add(index);
                if index > 0 {
                    (*requests.add(index - 1)).next = requests.add(index);
                }
            }
            status(post(self.handle.pointer.as_ptr(), requests, &mut ptr::null_mut()))
        }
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
    pub fn sever(&self) -> io::Result<()> {
        self.handle.enter(State::IBV_QPS_ERR, Default::default(), Mask(0))
    }

    fn translate(&self, operation: Operation, id: u64) -> (ffi::ibv_send_wr, ffi::ibv_sge) {
        let mut request = ffi::ibv_send_wr { wr_id: id, ..Default::default() };
        let (opcode, local, remote, len) = match operation {
            Operation::Put { local, remote, len } => {
                if len <= self.inline_bytes {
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
            Operation::Wake(thread) => {
                request.__bindgen_anon_1.imm_data = u32::from(thread.0).to_be();
                (Opcode::IBV_WR_RDMA_WRITE_WITH_IMM, 0, 0, 0)
            }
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
