//! Records each talk burst, and the mix of overlapping ones, on a thread of its own.

use std::collections::HashMap;
use std::fmt::Display;
use std::hash::Hash;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io, iter};

use mcptt_proto::terms::Packing;
use mcptt_proto::{GroupId, UserId};

use super::Mixer;
use super::take::{Take, stem};

/// Over a minute of one talker's packets.
const QUEUE: usize = 4096;
const MAX_BURSTS: usize = 256;
/// Ends a burst whose end was never told, or found the queue full.
const IDLE_LIMIT: Duration = Duration::from_secs(30);
/// A longer burst goes on in a new file, well within what a WAV can hold.
const BURST_LIMIT: Duration = Duration::from_hours(1);
/// How long the mix waits for a talker's late packets.
const MIX_DELAY: Duration = Duration::from_secs(1);
const SWEEP_EVERY: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RecorderCounts {
    /// Files that were finished.
    pub files: u64,
    /// Packets left out because the recorder could not keep up, or had too many bursts open.
    pub dropped: u64,
    pub write_errors: u64,
}

/// A handle whose calls never block. Dropping its last clone waits until every file is finished.
///
/// `K` names a talk burst, and must differ between groups too.
#[derive(Debug, Clone)]
pub struct Recorder<K> {
    // Fields drop in order: the queue must close before the worker is waited for.
    queue: SyncSender<Job<K>>,
    output: Arc<Output>,
    _worker: Arc<JoinOnDrop>,
}

impl<K: Clone + Eq + Hash + Send + 'static> Recorder<K> {
    /// Makes the folder if it is not there.
    pub fn start(folder: impl Into<PathBuf>) -> io::Result<Self> {
        let output = Arc::new(Output { folder: folder.into(), ..Output::default() });
        fs::create_dir_all(&output.folder)?;
        let (queue, jobs) = mpsc::sync_channel(QUEUE);
        let worker = Worker { output: Arc::clone(&output), groups: HashMap::new() };
        let thread = thread::Builder::new().name("recorder".into()).spawn(|| worker.run(jobs))?;
        Ok(Self { queue, output, _worker: Arc::new(JoinOnDrop(Some(thread))) })
    }

    /// Adds a burst's next packet. The file is named `unknown` until a packet names the talker.
    pub fn packet(
        &self,
        key: K,
        group: &GroupId,
        talker: Option<&UserId>,
        packing: Packing,
        timestamp: u32,
        payload: &[u8],
    ) {
        let packet = Packet {
            group: group.clone(),
            talker: talker.cloned(),
            packing,
            timestamp,
            payload: payload.to_vec(),
            arrival: Instant::now(),
            time: SystemTime::now(),
        };
        if self.queue.try_send(Job::Packet(key, packet)).is_err() {
            self.output.drop_packet("the queue is full");
        }
    }

    /// Finishes a burst's file.
    pub fn end(&self, key: K) {
        // With a full queue, the idle limit ends the burst instead.
        let _ = self.queue.try_send(Job::End(key));
    }

    pub fn counts(&self) -> RecorderCounts {
        RecorderCounts {
            files: self.output.files.load(Relaxed),
            dropped: self.output.dropped.load(Relaxed),
            write_errors: self.output.write_errors.load(Relaxed),
        }
    }
}

#[derive(Debug)]
struct JoinOnDrop(Option<JoinHandle<()>>);

impl Drop for JoinOnDrop {
    fn drop(&mut self) {
        if self.0.take().is_some_and(|thread| thread.join().is_err()) {
            tracing::error!("the recorder stopped early, so recordings are missing");
        }
    }
}

enum Job<K> {
    Packet(K, Packet),
    End(K),
}

struct Packet {
    group: GroupId,
    talker: Option<UserId>,
    packing: Packing,
    timestamp: u32,
    payload: Vec<u8>,
    arrival: Instant,
    time: SystemTime,
}

/// The folder, and the count of what went into it or failed to.
#[derive(Debug, Default)]
struct Output {
    folder: PathBuf,
    files: AtomicU64,
    dropped: AtomicU64,
    write_errors: AtomicU64,
}

impl Output {
    fn drop_packet(&self, cause: impl Display) {
        if self.dropped.fetch_add(1, Relaxed) == 0 {
            tracing::warn!("recordings will have gaps: {cause}");
        }
    }

    fn checked<T>(&self, result: hound::Result<T>) -> Option<T> {
        if let Err(error) = &result
            && self.write_errors.fetch_add(1, Relaxed) == 0
        {
            let folder = self.folder.display();
            tracing::error!(
                "cannot record into {folder}: {error}; further errors are only counted"
            );
        }
        result.ok()
    }

    fn create(&self, time: SystemTime, group: &GroupId, label: &str) -> Option<Take> {
        self.checked(Take::create(&self.folder, &stem(time, group, label)))
    }

    /// A file that fails is given up, and keeps what it has.
    fn append(&self, take: &mut Option<Take>, samples: impl IntoIterator<Item = i16>) {
        take.take_if(|take| self.checked(take.append(samples)).is_none());
    }

    fn finish(&self, take: Option<Take>) {
        if take.and_then(|take| self.checked(take.finish())).is_some() {
            self.files.fetch_add(1, Relaxed);
        }
    }
}

struct Burst {
    take: Option<Take>,
    named: bool,
    time: SystemTime,
    first: Instant,
    last: Instant,
}

/// A group in which someone talks.
struct Group<K> {
    start: Instant,
    bursts: HashMap<K, Burst>,
    mixer: Mixer<K>,
    last_heard: K,
    /// When the present overlap began.
    overlap: Option<Instant>,
    mix: Option<Take>,
}

impl<K: Clone + Eq + Hash> Group<K> {
    fn packet(&mut self, key: K, packet: &Packet, output: &Output) {
        let Packet { group, packing, timestamp, payload, arrival, time, .. } = packet;
        // Talkers overlap when their packets alternate; a burst that is merely not ended yet does not.
        let alternates = self.last_heard != key && self.bursts.contains_key(&key);
        if alternates && self.bursts.len() > 1 && self.overlap.is_none() {
            let began = self.bursts.values().map(|burst| burst.first).fold(self.start, Ord::max);
            self.mixer.take(began - self.start);
            self.overlap = Some(began);
            self.mix = output.create(*time, group, "mix");
        }
        self.last_heard = key.clone();

        let talker = packet.talker.as_ref().map(UserId::as_str);
        let burst = self.bursts.entry(key.clone()).or_insert_with(|| Burst {
            take: output.create(*time, group, talker.unwrap_or("unknown")),
            named: talker.is_some(),
            time: *time,
            first: *arrival,
            last: *arrival,
        });
        burst.last = *arrival;
        if let (false, Some(talker), Some(take)) = (burst.named, talker, &mut burst.take) {
            burst.named = true;
            output.checked(take.rename(&output.folder, &stem(burst.time, group, talker)));
        }

        let now = *arrival - self.start;
        match self.mixer.packet(key, now, *packing, *timestamp, payload) {
            Ok(heard) => {
                output
                    .append(&mut burst.take, iter::repeat_n(0, heard.silence).chain(heard.samples));
            }
            Err(error) => output.drop_packet(error),
        }
        output.append(&mut self.mix, self.mixer.take(now.saturating_sub(MIX_DELAY)));
    }

    fn end_where(&mut self, ended: impl Fn(&K, &Burst) -> bool, output: &Output) {
        for (key, burst) in self.bursts.extract_if(|key, burst| ended(key, burst)) {
            self.mixer.end(&key);
            output.finish(burst.take);
        }
        let over = |began: &mut Instant| self.bursts.len() < 2 || began.elapsed() > BURST_LIMIT;
        if self.overlap.take_if(over).is_some() {
            output.append(&mut self.mix, self.mixer.take_rest());
            output.finish(self.mix.take());
        }
    }
}

struct Worker<K> {
    output: Arc<Output>,
    groups: HashMap<GroupId, Group<K>>,
}

impl<K: Clone + Eq + Hash> Worker<K> {
    fn run(mut self, jobs: Receiver<Job<K>>) {
        loop {
            // Time is that of the queue, so that a slow disk does not make bursts look idle.
            match jobs.recv_timeout(SWEEP_EVERY) {
                Ok(Job::Packet(key, packet)) => {
                    self.sweep(packet.arrival);
                    self.packet(key, &packet);
                }
                Ok(Job::End(ended)) => self.end_where(|key, _| *key == ended),
                Err(RecvTimeoutError::Timeout) => self.sweep(Instant::now()),
                Err(RecvTimeoutError::Disconnected) => return self.end_where(|_, _| true),
            }
        }
    }

    fn packet(&mut self, key: K, packet: &Packet) {
        let open: usize = self.groups.values().map(|group| group.bursts.len()).sum();
        if open >= MAX_BURSTS && !self.groups.values().any(|g| g.bursts.contains_key(&key)) {
            return self.output.drop_packet(format_args!("{MAX_BURSTS} talk bursts are open"));
        }
        let group = self.groups.entry(packet.group.clone()).or_insert_with(|| Group {
            start: packet.arrival,
            bursts: HashMap::new(),
            mixer: Mixer::default(),
            last_heard: key.clone(),
            overlap: None,
            mix: None,
        });
        group.packet(key, packet, &self.output);
    }

    fn sweep(&mut self, now: Instant) {
        self.end_where(|_, burst| now - burst.last > IDLE_LIMIT || now - burst.first > BURST_LIMIT);
    }

    fn end_where(&mut self, ended: impl Fn(&K, &Burst) -> bool) {
        self.groups.retain(|_, group| {
            group.end_where(&ended, &self.output);
            !group.bursts.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::path::Path;

    use super::*;
    use crate::audio::signal::{level, tone};
    use crate::audio::wav;

    fn say(recorder: &Recorder<u8>, key: u8, talker: &str, frame: usize, payload: &[u8]) {
        let (fire, talker) = ("fire".parse().unwrap(), talker.parse().ok());
        let timestamp = 320 * frame as u32;
        recorder.packet(key, &fire, talker.as_ref(), Packing::default(), timestamp, payload);
    }

    /// Each file's samples, by what follows the time in its name.
    fn recordings(folder: &Path) -> BTreeMap<String, Vec<i16>> {
        let read = |entry: fs::DirEntry| {
            let name = entry.file_name().to_str().unwrap().split_once('-').unwrap().1.to_owned();
            (name, wav::read(&fs::read(entry.path()).unwrap()).unwrap())
        };
        fs::read_dir(folder).unwrap().map(|entry| read(entry.unwrap())).collect()
    }

    fn wait_for(recorder: &Recorder<u8>, wanted: RecorderCounts) {
        let deadline = Instant::now() + Duration::from_secs(20);
        while recorder.counts() != wanted {
            assert!(Instant::now() < deadline, "{:?}", recorder.counts());
            thread::sleep(Duration::from_millis(2));
        }
    }

    #[test]
    fn a_burst_is_a_valid_file_once_it_ends_with_its_gap_and_its_late_named_talker() {
        let folder = tempfile::tempdir().unwrap();
        let recorder = Recorder::start(folder.path()).unwrap();
        for (n, payload) in tone(400.0, 8000.0, 20).iter().enumerate() {
            let (talker, frame) = if n < 10 { ("", n) } else { ("alice", n + 5) };
            say(&recorder, 1, talker, frame, payload);
        }
        recorder.end(1);
        wait_for(&recorder, RecorderCounts { files: 1, ..RecorderCounts::default() });
        let files = recordings(folder.path());
        let alice = &files["fire-alice.wav"];
        assert_eq!((files.len(), alice.len()), (1, 25 * 320));
        assert_eq!(alice[3200..4800], [0; 1600]);
        assert!(level(&alice[4800..], 400.0) > 4000.0);
    }

    #[test]
    fn overlapping_talkers_get_a_file_each_and_a_mix_when_the_recorder_is_dropped() {
        let folder = tempfile::tempdir().unwrap();
        let recorder = Recorder::start(folder.path()).unwrap();
        let (low, high) = (tone(400.0, 8000.0, 50), tone(1000.0, 8000.0, 50));
        for n in 0..50 {
            say(&recorder, 1, "alice", n, &low[n]);
            say(&recorder, 2, "bob", n, &high[n]);
        }
        drop(recorder);
        let files = recordings(folder.path());
        let heard = |name: &str| [400.0, 1000.0].map(|hertz| level(&files[name], hertz) > 1000.0);
        assert_eq!(heard("fire-alice.wav"), [true, false]);
        assert_eq!(heard("fire-bob.wav"), [false, true]);
        assert_eq!(heard("fire-mix.wav"), [true, true]);
    }

    #[test]
    fn talkers_who_take_turns_get_no_mix_however_late_their_ends_are_told() {
        let folder = tempfile::tempdir().unwrap();
        let recorder = Recorder::start(folder.path()).unwrap();
        for (key, talker) in [(1, "alice"), (2, "bob")] {
            for (n, payload) in tone(400.0, 8000.0, 3).iter().enumerate() {
                say(&recorder, key, talker, n, payload);
            }
        }
        drop(recorder);
        let names: Vec<_> = recordings(folder.path()).into_keys().collect();
        assert_eq!(names, ["fire-alice.wav", "fire-bob.wav"]);
    }

    #[test]
    fn a_burst_that_cannot_be_written_is_counted_and_the_next_is_recorded() {
        let parent = tempfile::tempdir().unwrap();
        let folder = parent.path().join("heard");
        let recorder = Recorder::start(&folder).unwrap();
        let payload = &tone(400.0, 8000.0, 1)[0];
        fs::remove_dir(&folder).unwrap();
        fs::write(&folder, "in the way").unwrap();
        say(&recorder, 1, "alice", 0, payload);
        wait_for(&recorder, RecorderCounts { write_errors: 1, ..RecorderCounts::default() });
        fs::remove_file(&folder).unwrap();
        say(&recorder, 2, "bob", 0, payload);
        drop(recorder);
        assert_eq!(recordings(&folder)["fire-bob.wav"].len(), 320);
    }
}
