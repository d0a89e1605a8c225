//! AMR-WB: samples to RTP payloads and back.

use std::fmt;

use codec_core::codecs::amr::AmrCodec;
use codec_core::{CodecConfig, CodedFrame, FrameKind, VariableRateCodec};
use mcptt_proto::amr::{self, Frame, FrameType};
use mcptt_proto::terms::Packing;

use super::FRAME_SAMPLES;

/// The nine modes of AMR-WB, in the order of their frame types.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Bitrate {
    Bps6600,
    Bps8850,
    Bps12650,
    Bps14250,
    Bps15850,
    Bps18250,
    Bps19850,
    Bps23050,
    #[default]
    Bps23850,
}

fn codec(bitrate: Bitrate) -> AmrCodec {
    let config = CodecConfig::amr_wb().with_amr_mode_set(&[bitrate as u8]).with_amr_dtx(false);
    AmrCodec::new(&config).expect("each bitrate is an AMR-WB mode")
}

/// Encodes one talk burst, with one frame in each payload.
pub struct Encoder {
    codec: AmrCodec,
    packing: Packing,
}

impl Encoder {
    pub fn new(packing: Packing) -> Self {
        Self::with_bitrate(packing, Bitrate::default())
    }

    pub fn with_bitrate(packing: Packing, bitrate: Bitrate) -> Self {
        Self { codec: codec(bitrate), packing }
    }

    /// The payload for the next 20 ms.
    pub fn encode(&mut self, samples: &[i16; FRAME_SAMPLES]) -> Vec<u8> {
        let coded = self.codec.encode_frame(samples).expect("the frame has the right length");
        FrameType::new(coded.mode)
            .and_then(|kind| Frame::new(kind, &coded.data))
            .and_then(|frame| amr::pack(&[frame], self.packing))
            .expect("with DTX off, the encoder makes whole speech frames")
    }

    /// The payloads for `samples`, each encoded when it is asked for. Silence pads the last.
    pub fn payloads(&mut self, samples: &[i16]) -> impl Iterator<Item = Vec<u8>> {
        samples.chunks(FRAME_SAMPLES).map(|chunk| {
            let mut frame = [0; FRAME_SAMPLES];
            frame[..chunk.len()].copy_from_slice(chunk);
            self.encode(&frame)
        })
    }
}

impl fmt::Debug for Encoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Encoder").field("packing", &self.packing).finish_non_exhaustive()
    }
}

/// Decodes one talk burst. Each frame builds on the one before, so talkers cannot share a decoder.
pub struct Decoder {
    codec: AmrCodec,
    packing: Packing,
    /// The last speech mode, which frames without speech go on in.
    mode: u8,
}

impl Decoder {
    pub fn new(packing: Packing) -> Self {
        Self { codec: codec(Bitrate::default()), packing, mode: Bitrate::default() as u8 }
    }

    /// 320 samples for each frame. A payload that makes no sense counts as one lost frame.
    pub fn decode(&mut self, payload: &[u8]) -> Vec<i16> {
        match amr::unpack(payload, self.packing) {
            Ok(frames) => frames.iter().flat_map(|frame| self.frame(frame)).collect(),
            Err(_) => self.conceal(),
        }
    }

    /// 320 samples to stand in for a lost frame. A run of them fades out.
    pub fn conceal(&mut self) -> Vec<i16> {
        let lost = CodedFrame { mode: self.mode, ..CodedFrame::lost() };
        self.codec.decode_frame(&lost).unwrap_or_else(|_| vec![0; FRAME_SAMPLES])
    }

    fn frame(&mut self, frame: &Frame) -> Vec<i16> {
        let kind = match frame.kind() {
            FrameType::SPEECH_LOST => return self.conceal(),
            FrameType::NO_DATA => FrameKind::NoData,
            FrameType::SID => FrameKind::ComfortNoise,
            speech => {
                self.mode = speech.index();
                FrameKind::Speech
            }
        };
        let data = frame.data().to_vec();
        let coded = CodedFrame { kind, mode: self.mode, quality_ok: frame.intact, data };
        self.codec.decode_frame(&coded).unwrap_or_else(|_| self.conceal())
    }
}

impl fmt::Debug for Decoder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Decoder").field("packing", &self.packing).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use codec_core::codecs::amr::{
        AmrFrameType, AmrPacket, AmrPayloadCodec, AmrPayloadConfig, AmrPayloadFrame, AmrVariant,
    };

    use super::*;
    use crate::audio::signal::{level, likeness, tone, voice};

    fn random_frames(rng: &mut fastrand::Rng) -> Vec<Frame> {
        let frame = |rng: &mut fastrand::Rng| {
            let index = rng.choice([0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 14, 15, 15]).unwrap();
            let kind = FrameType::new(index).unwrap();
            let data: Vec<_> = (0..kind.bytes()).map(|_| rng.u8(..)).collect();
            let mut frame = Frame::new(kind, &data).unwrap();
            frame.intact = rng.u8(..4) != 0;
            frame
        };
        (0..rng.usize(1..=12)).map(|_| frame(rng)).collect()
    }

    #[test]
    fn a_voice_survives_both_packings_and_its_last_frame_is_padded() {
        let original = voice(50 * FRAME_SAMPLES - 100);
        for (packing, bitrate, size) in [
            (Packing::BandwidthEfficient, Bitrate::default(), 61),
            (Packing::OctetAligned, Bitrate::Bps12650, 34),
        ] {
            let mut encoder = Encoder::with_bitrate(packing, bitrate);
            let payloads: Vec<_> = encoder.payloads(&original).collect();
            assert_eq!(payloads.iter().map(Vec::len).collect::<Vec<_>>(), [size; 50]);
            let mut decoder = Decoder::new(packing);
            let decoded: Vec<_> = payloads.iter().flat_map(|p| decoder.decode(p)).collect();
            let likeness = likeness(&original, &decoded);
            assert!(likeness > 0.85, "{bitrate:?}: {likeness}");
        }
    }

    #[test]
    fn our_packer_agrees_with_that_of_the_codec_crate() {
        let (wide, rng) = (AmrVariant::WideBand, &mut fastrand::Rng::with_seed(1));
        let packings = [
            (Packing::BandwidthEfficient, AmrPayloadConfig::bandwidth_efficient(wide)),
            (Packing::OctetAligned, AmrPayloadConfig::octet_aligned(wide)),
        ];
        for (packing, config) in packings.repeat(200) {
            let ours = random_frames(rng);
            let convert = |frame: &Frame| {
                let kind = AmrFrameType::from_index(wide, frame.kind().index()).unwrap();
                AmrPayloadFrame::new(kind, frame.intact, frame.data().to_vec()).unwrap()
            };
            let frames = ours.iter().map(convert).collect();
            let packet = AmrPacket { cmr: None, interleaving: None, frames };
            let theirs = AmrPayloadCodec::new(config).unwrap().pack(&packet).unwrap();
            assert_eq!(amr::pack(&ours, packing).unwrap(), theirs);
            assert_eq!(amr::unpack(&theirs, packing).unwrap(), ours);
        }
    }

    #[test]
    fn a_lost_frame_is_bridged_and_a_long_loss_fades_out() {
        let mut decoder = Decoder::new(Packing::default());
        for payload in tone(400.0, 8000.0, 20) {
            decoder.decode(&payload);
        }
        let levels: Vec<_> = (0..20).map(|_| level(&decoder.conceal(), 400.0)).collect();
        assert!(levels[0] > 2000.0 && levels[19] < 100.0, "{levels:?}");
    }

    #[test]
    fn garbage_of_every_frame_type_decodes_to_the_right_length() {
        let rng = &mut fastrand::Rng::with_seed(2);
        let mut decoder = Decoder::new(Packing::default());
        for round in 0..600 {
            if round % 10 == 0 {
                decoder = Decoder::new(Packing::default());
            }
            let frames = random_frames(rng);
            let payload = amr::pack(&frames, Packing::default()).unwrap();
            assert_eq!(decoder.decode(&payload).len(), frames.len() * FRAME_SAMPLES);
            assert_eq!(decoder.decode(&payload[..payload.len() - 1]).len(), FRAME_SAMPLES);
        }
    }
}
