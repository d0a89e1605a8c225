//! One WAV file of the recorder, under a name that no other file has.

use std::fs::{self, File};
use std::io::{self, BufWriter};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use hound::WavWriter;
use mcptt_proto::GroupId;

use super::{SAMPLE_RATE, wav};

/// Two IDs and the time must fit the 255 bytes of a file name.
const MAX_NAME_PART: usize = 100;
const MAX_NAMESAKES: usize = 1000;

pub(super) struct Take {
    writer: WavWriter<BufWriter<File>>,
    path: PathBuf,
    /// Samples written since the header was last brought up to date.
    unsaved: u32,
}

/// `20260102T030405.678Z-fire-alice`: sorts by time, and has no colon for a file system to refuse.
pub(super) fn stem(time: SystemTime, group: &GroupId, label: &str) -> String {
    let time = humantime::format_rfc3339_millis(time.max(UNIX_EPOCH)).to_string();
    let short = |name: &str| name[..name.floor_char_boundary(MAX_NAME_PART)].to_owned();
    format!("{}-{}-{}", time.replace(['-', ':'], ""), short(group.as_str()), short(label))
}

fn reserve(folder: &Path, stem: &str) -> io::Result<(File, PathBuf)> {
    fs::create_dir_all(folder)?;
    for attempt in 1..=MAX_NAMESAKES {
        let suffix = if attempt == 1 { String::new() } else { format!(".{attempt}") };
        let path = folder.join(format!("{stem}{suffix}.wav"));
        match File::create_new(&path) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {}
            created => return Ok((created?, path)),
        }
    }
    Err(io::ErrorKind::AlreadyExists.into())
}

impl Take {
    pub(super) fn create(folder: &Path, stem: &str) -> hound::Result<Self> {
        let (file, path) = reserve(folder, stem)?;
        Ok(Self { writer: WavWriter::new(BufWriter::new(file), wav::SPEC)?, path, unsaved: 0 })
    }

    /// Saves the header with each second of sound, so that a crash loses no more than that.
    pub(super) fn append(&mut self, samples: impl IntoIterator<Item = i16>) -> hound::Result<()> {
        for sample in samples {
            self.writer.write_sample(sample)?;
            self.unsaved += 1;
            if self.unsaved == SAMPLE_RATE {
                self.unsaved = 0;
                self.writer.flush()?;
            }
        }
        Ok(())
    }

    pub(super) fn rename(&mut self, folder: &Path, stem: &str) -> hound::Result<()> {
        let (_, path) = reserve(folder, stem)?;
        fs::rename(&self.path, &path)?;
        self.path = path;
        Ok(())
    }

    pub(super) fn finish(self) -> hound::Result<()> {
        self.writer.finalize()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_second_take_of_the_same_name_leaves_the_first_alone() {
        let folder = tempfile::tempdir().unwrap();
        let stem = stem(UNIX_EPOCH, &"fire".parse().unwrap(), "alice");
        for sample in [1, 2] {
            let mut take = Take::create(folder.path(), &stem).unwrap();
            take.append([sample]).unwrap();
            take.finish().unwrap();
        }
        let read = |name| wav::read(&fs::read(folder.path().join(name)).unwrap()).unwrap();
        assert_eq!(read("19700101T000000.000Z-fire-alice.wav"), [1]);
        assert_eq!(read("19700101T000000.000Z-fire-alice.2.wav"), [2]);
    }
}
