//! What Linux tells of a process, and the limits that it lets a test put on one.

#![allow(unsafe_code)]

use nix::libc;

use super::Process;

impl Process {
    fn read(&self, name: &str) -> String {
        std::fs::read_to_string(format!("/proc/{}/{name}", self.id())).unwrap()
    }

    pub fn peak_resident(&self) -> u64 {
        let status = self.read("status");
        status
            .split_once("VmHWM:")
            .unwrap()
            .1
            .split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
            << 10
    }

    /// In hundredths of a second.
    pub fn cpu_ticks(&self) -> u64 {
        self.read("stat")
            .rsplit_once(')')
            .unwrap()
            .1
            .split_whitespace()
            .skip(11)
            .take(2)
            .map(|ticks| ticks.parse::<u64>().unwrap())
            .sum()
    }

    pub fn limit_descriptors(&self, most: u64) {
        self.limit(libc::RLIMIT_NOFILE as _, most, most);
    }

    /// Writes past this offset of any file then fail, as on a full disk.
    pub fn limit_file_size(&self, most: u64) {
        self.limit(libc::RLIMIT_FSIZE as _, most, libc::RLIM_INFINITY);
    }

    fn limit(&self, resource: i64, most: u64, ceiling: u64) {
        let limit = libc::rlimit {
            rlim_cur: most,
            rlim_max: ceiling,
        };
        // SAFETY: the one pointer that is read is to a live value.
        let result =
            unsafe { libc::prlimit(self.id() as _, resource as _, &limit, std::ptr::null_mut()) };
        assert_eq!(result, 0);
    }
}
