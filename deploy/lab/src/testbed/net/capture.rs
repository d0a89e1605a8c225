//! Writes a pcap file, on a thread of its own so that the disk cannot hold up the links.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread::{self, JoinHandle};
use std::time::Duration;

const MAGIC: u32 = 0xa1b2_c3d4;
/// 2.4, as two little-endian halves.
const VERSION: u32 = 0x0004_0002;
const SNAP_LENGTH: u32 = 65_535;
const LINK_ETHERNET: u32 = 1;
/// Frames that may wait for the disk.
const BACKLOG: usize = 65_536;

#[derive(Debug)]
pub(super) struct Capture {
    frames: SyncSender<(Duration, Vec<u8>)>,
    writer: JoinHandle<io::Result<()>>,
}

impl Capture {
    pub(super) fn create(path: &Path) -> io::Result<Self> {
        let mut file = BufWriter::new(File::create(path)?);
        let (frames, queue) = sync_channel::<(Duration, Vec<u8>)>(BACKLOG);
        let writer = thread::spawn(move || {
            let header = [MAGIC, VERSION, 0, 0, SNAP_LENGTH, LINK_ETHERNET];
            file.write_all(header.map(u32::to_le_bytes).as_flattened())?;
            for (time, frame) in queue {
                let length = frame.len() as u32;
                let header = [time.as_secs() as u32, time.subsec_micros(), length, length];
                file.write_all(header.map(u32::to_le_bytes).as_flattened())?;
                file.write_all(&frame)?;
            }
            file.flush()
        });
        Ok(Self { frames, writer })
    }

    pub(super) fn add(&self, since_epoch: Duration, frame: &[u8]) {
        // A writer that has failed says so in `finish`.
        let _ = self.frames.send((since_epoch, frame.to_vec()));
    }

    pub(super) fn finish(self) -> io::Result<()> {
        drop(self.frames);
        self.writer.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
