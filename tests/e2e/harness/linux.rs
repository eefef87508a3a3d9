//! Reads a process's resource usage from /proc, and sets its resource limits.

#![allow(unsafe_code)]

use nix::libc;

use super::Process;

impl Process {
    fn read_proc_file(&self, name: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.id())).unwrap()
    }

    /// Returns the peak resident size, in bytes.
    pub fn peak_resident(&self) -> u64 {
        let status = self.read_proc_file("status");
        let (_, rest) = status.split_once("VmHWM:").unwrap();
        let kibibytes: u64 = rest.split_whitespace().next().unwrap().parse().unwrap();
        kibibytes << 10
    }

    pub fn bytes_read_from_devices(&self) -> u64 {
        let io = self.read_proc_file("io");
        let (_, rest) = io.split_once("\nread_bytes:").unwrap();
        rest.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// Returns the user and system CPU time used so far, in hundredths of a second.
    pub fn cpu_ticks(&self) -> u64 {
        let stat = self.read_proc_file("stat");
        let (_, after_name) = stat.rsplit_once(')').unwrap();
        // utime and stime are the 12th and 13th fields after the command's name.
        after_name
            .split_whitespace()
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<u64>().unwrap())
            .sum()
    }

    pub fn limit_descriptors(&self, max: u64) {
        self.limit(libc::RLIMIT_NOFILE as _, max, max);
    }

    /// Makes writes past offset `max` of any file fail, as on a full disk.
    pub fn limit_file_size(&self, max: u64) {
        self.limit(libc::RLIMIT_FSIZE as _, max, libc::RLIM_INFINITY);
    }

    fn limit(&self, resource: i64, soft: u64, hard: u64) {
        let limit = libc::rlimit {
            rlim_cur: soft,
            rlim_max: hard,
        };
        // SAFETY: the one pointer that is read is to a live value.
        let result =
            unsafe { libc::prlimit(self.id() as _, resource as _, &limit, std::ptr::null_mut()) };
        assert_eq!(result, 0);
    }
}
