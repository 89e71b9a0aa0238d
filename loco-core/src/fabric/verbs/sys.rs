//! Safe handles on libibverbs' devices, registrations and completion queues.
//!
//! The `ibverbs` crate offers no READ, WRITE or atomics and hides its handles, so these wrap its
//! bindings directly. Each handle keeps its parent alive, which orders their destruction.

use std::ffi::{CStr, c_int};
use std::io;
use std::net::Ipv6Addr;
use std::os::fd::BorrowedFd;
use std::ptr::{self, NonNull};
use std::sync::Arc;

use ibverbs_sys as ffi;
use serde::{Deserialize, Serialize};

use crate::memory::Memory;

/// An open device, with its protection domain.
pub(super) struct Device {
    context: NonNull<ffi::ibv_context>,
    domain: NonNull<ffi::ibv_pd>,
}

/// An entry of a port's GID table.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Gid {
    pub index: u8,
    pub address: Ipv6Addr,
    pub is_roce_v2: bool,
}

/// Memory that is registered with a device.
pub(super) struct Registration {
    pub device: Arc<Device>,
    pub memory: Arc<Memory>,
    region: NonNull<ffi::ibv_mr>,
}

/// A completion queue with a completion channel of its own.
pub(super) struct Completions {
    device: Arc<Device>,
    channel: NonNull<ffi::ibv_comp_channel>,
    queue: NonNull<ffi::ibv_cq>,
}

/// Declares that a handle may be used from any thread.
macro_rules! thread_safe {
    ($($handle:ty),*) => {$(
        // SAFETY: libibverbs' calls are thread-safe, and the handle owns what it points to.
        unsafe impl Send for $handle {}
        // SAFETY: as for `Send`.
        unsafe impl Sync for $handle {}
    )*};
}
pub(super) use thread_safe;
thread_safe!(Device, Registration, Completions);

impl Device {
    pub fn open(name: &str) -> io::Result<Arc<Self>> {
        let mut count = 0;
        // SAFETY: the list holds `count` devices with names, which are valid until it is freed.
        // An opened context stays valid after that.
        let context = unsafe {
            let list = created(ffi::ibv_get_device_list(&mut count))?;
            let device = (0..count as usize).map(|index| list.add(index).read()).find(|&device| {
                CStr::from_ptr(ffi::ibv_get_device_name(device)).to_bytes() == name.as_bytes()
            });
            let context = device.map_or(Err(io::ErrorKind::NotFound.into()), |device| {
                created(ffi::ibv_open_device(device))
            });
            ffi::ibv_free_device_list(list.as_ptr());
            context?
        };
        // SAFETY: the context is open, and nothing else has it if we close it here.
        let domain = unsafe {
            created(ffi::ibv_alloc_pd(context.as_ptr())).inspect_err(|_| {
                ffi::ibv_close_device(context.as_ptr());
            })?
        };
        Ok(Arc::new(Self { context, domain }))
    }

    pub fn attributes(&self) -> io::Result<ffi::ibv_device_attr> {
        let mut attributes = ffi::ibv_device_attr::default();
        // SAFETY: the context is open, and the call fills `attributes`.
        status(unsafe { ffi::ibv_query_device(self.context.as_ptr(), &mut attributes) })?;
        Ok(attributes)
    }

    pub fn port(&self, port: u8) -> io::Result<ffi::ibv_port_attr> {
        let mut attributes = ffi::ibv_port_attr::default();
        // SAFETY: the context is open, and the older struct that this call fills is a prefix of ours.
        status(unsafe {
            ffi::ibv_query_port(self.context.as_ptr(), port, (&raw mut attributes).cast())
        })?;
        Ok(attributes)
    }

    /// `None` if the entry is empty.
    pub fn gid(&self, port: u8, index: u8) -> Option<Gid> {
        let mut entry = ffi::ibv_gid_entry::default();
        // SAFETY: the context is open, the call fills `entry`, and any bytes are a valid GID.
        let address = unsafe {
            let size = size_of_val(&entry);
            status(ffi::_ibv_query_gid_ex(
                self.context.as_ptr(),
                port.into(),
                index.into(),
                &mut entry,
                0,
                size,
            ))
            .ok()?;
            Ipv6Addr::from(entry.gid.raw)
        };
        Some(Gid { index, address, is_roce_v2: entry.gid_type == ffi::IBV_GID_TYPE_ROCE_V2 })
    }

    /// `None` if the table has no such entry.
    pub fn pkey(&self, port: u8, index: u16) -> Option<u16> {
        let mut pkey = 0;
        // SAFETY: the context is open, and the call fills `pkey`.
        let code = unsafe { ffi::ibv_query_pkey(self.context(), port, index.into(), &mut pkey) };
        (code == 0).then(|| u16::from_be(pkey))
    }

    pub fn context(&self) -> *mut ffi::ibv_context {
        self.context.as_ptr()
    }

    pub fn domain(&self) -> *mut ffi::ibv_pd {
        self.domain.as_ptr()
    }

    /// The provider's data-path functions.
    pub fn operations(&self) -> &ffi::ibv_context_ops {
        // SAFETY: the context is open, and its table does not change.
        unsafe { &(*self.context.as_ptr()).ops }
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        // SAFETY: everything made from the device held it alive, so it is gone by now.
        unsafe {
            ffi::ibv_dealloc_pd(self.domain.as_ptr());
            ffi::ibv_close_device(self.context.as_ptr());
        }
    }
}

/// Never with relaxed ordering, under which not even a get or an atomic need follow earlier puts.
pub(super) const ACCESS: u32 = ffi::ibv_access_flags::IBV_ACCESS_LOCAL_WRITE.0
    | ffi::ibv_access_flags::IBV_ACCESS_REMOTE_WRITE.0
    | ffi::ibv_access_flags::IBV_ACCESS_REMOTE_READ.0
    | ffi::ibv_access_flags::IBV_ACCESS_REMOTE_ATOMIC.0;

impl Registration {
    pub fn new(device: Arc<Device>, memory: Arc<Memory>) -> io::Result<Arc<Self>> {
        // SAFETY: we hold the mapping until it is deregistered, and `Memory` expects its words to
        // change at any moment.
        let region = created(unsafe {
            ffi::ibv_reg_mr(device.domain(), memory.as_ptr().cast(), memory.len(), ACCESS as c_int)
        })?;
        Ok(Arc::new(Self { device, memory, region }))
    }

    pub fn address(&self) -> u64 {
        self.memory.as_ptr() as u64
    }

    pub fn local_key(&self) -> u32 {
        // SAFETY: the region is registered, and its keys do not change.
        unsafe { (*self.region.as_ptr()).lkey }
    }

    pub fn remote_key(&self) -> u32 {
        // SAFETY: as for the local key.
        unsafe { (*self.region.as_ptr()).rkey }
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        // SAFETY: every queue pair held the registration alive, so none uses it any more.
        unsafe { ffi::ibv_dereg_mr(self.region.as_ptr()) };
    }
}

impl Completions {
    pub fn new(device: &Arc<Device>, entries: usize) -> io::Result<Arc<Self>> {
        let context = device.context.as_ptr();
        // SAFETY: the context is open, and nothing else has the channel if we destroy it here.
        let (channel, queue) = unsafe {
            let channel = created(ffi::ibv_create_comp_channel(context))?;
            let queue =
                ffi::ibv_create_cq(context, entries as c_int, ptr::null_mut(), channel.as_ptr(), 0);
            let queue = created(queue).inspect_err(|_| {
                ffi::ibv_destroy_comp_channel(channel.as_ptr());
            })?;
            (channel, queue)
        };
        let completions = Self { device: device.clone(), channel, queue };
        rustix::io::ioctl_fionbio(completions.file(), true)?;
        Ok(Arc::new(completions))
    }

    pub fn as_ptr(&self) -> *mut ffi::ibv_cq {
        self.queue.as_ptr()
    }

    /// Readable while an event waits to be taken.
    pub fn file(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel keeps its file open for as long as `self` lives.
        unsafe { BorrowedFd::borrow_raw((*self.channel.as_ptr()).fd) }
    }

    /// Takes as many completions as fit.
    pub fn poll<'a>(&self, into: &'a mut [ffi::ibv_wc]) -> &'a [ffi::ibv_wc] {
        let poll = self.device.operations().poll_cq.expect("every provider polls");
        // SAFETY: the queue is alive, and the call writes at most `into.len()` entries.
        let count = unsafe { poll(self.as_ptr(), into.len() as c_int, into.as_mut_ptr()) };
        &into[..usize::try_from(count).expect("the RDMA device has failed")]
    }

    /// Asks for one event, at the next completion.
    pub fn request_event(&self) {
        let request = self.device.operations().req_notify_cq.expect("every provider notifies");
        // SAFETY: the queue is alive.
        status(unsafe { request(self.as_ptr(), 0) }).expect("the RDMA device has failed");
    }

    /// Takes an event, if one waits.
    pub fn take_event(&self) -> bool {
        let (mut queue, mut context) = (ptr::null_mut(), ptr::null_mut());
        // SAFETY: the channel is alive, and each event is acknowledged once, on its own queue.
        unsafe {
            let taken = ffi::ibv_get_cq_event(self.channel.as_ptr(), &mut queue, &mut context) == 0;
            if taken {
                ffi::ibv_ack_cq_events(queue, 1);
            }
            taken
        }
    }
}

impl Drop for Completions {
    fn drop(&mut self) {
        // SAFETY: every queue pair held this alive, and every event taken was acknowledged.
        unsafe {
            ffi::ibv_destroy_cq(self.as_ptr());
            ffi::ibv_destroy_comp_channel(self.channel.as_ptr());
        }
    }
}

pub(super) fn describe(status: ffi::ibv_wc_status::Type) -> String {
    // SAFETY: the call returns a static string for any status.
    unsafe { CStr::from_ptr(ffi::ibv_wc_status_str(status)) }.to_string_lossy().into_owned()
}

pub(super) fn created<T>(pointer: *mut T) -> io::Result<NonNull<T>> {
    NonNull::new(pointer).ok_or_else(io::Error::last_os_error)
}

pub(super) fn status(code: c_int) -> io::Result<()> {
    match code {
        0 => Ok(()),
        ..0 => Err(io::Error::last_os_error()),
        _ => Err(io::Error::from_raw_os_error(code)),
    }
}
