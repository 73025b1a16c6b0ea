use bytes::{Buf, Bytes, BytesMut};

use super::parse::{Head, HeadEnd};
use super::{MAX_MESSAGE_SIZE, Malformed, Message};
use crate::ParseError;
use crate::header::CONTENT_LENGTH;

/// What a stream carries.
#[derive(Debug)]
#[non_exhaustive]
pub enum Frame {
    /// A message. Even if it is malformed, the next one can be found.
    Message(Result<Message, Malformed>),
    /// A double CRLF, to be answered with a single one (RFC 5626 §4.4.1).
    Ping,
}

/// Cuts a byte stream into messages (RFC 3261 §18.3), in time linear in its length.
#[derive(Default)]
pub struct StreamDecoder {
    buffer: BytesMut,
    /// How much of `buffer` is known to hold no end of a head.
    searched: usize,
    /// A head that waits for a body of this length.
    head: Option<(Head, usize)>,
    head_size: usize,
    /// Whether the last thing read was one CRLF between messages.
    half_ping: bool,
}

impl StreamDecoder {
    /// Adds bytes that were received.
    pub fn push(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
    }

    /// Whether a part of a message has come, and the rest has not.
    pub fn is_mid_message(&self) -> bool {
        self.head.is_some() || !self.buffer.is_empty()
    }

    /// About how many bytes it holds of a message that is not complete.
    pub fn size(&self) -> usize {
        self.buffer.capacity() + self.head_size
    }

    /// The next frame, if it is complete. After an error the framing is lost: close the stream.
    pub fn next_frame(&mut self) -> Result<Option<Frame>, Malformed> {
        if self.head.is_none() {
            if self.take_ping() {
                return Ok(Some(Frame::Ping));
            }
            self.head = self.take_head()?;
        }
        let buffered = self.buffer.len();
        let Some((head, length)) = self.head.take_if(|(_, length)| *length <= buffered) else {
            return Ok(None);
        };
        self.head_size = 0;
        Ok(Some(Frame::Message(head.with_body(self.take(length)))))
    }

    fn take_ping(&mut self) -> bool {
        while let Some(&byte @ (b'\r' | b'\n')) = self.buffer.first() {
            self.buffer.advance(1);
            if byte == b'\n' {
                self.half_ping = !self.half_ping;
                if !self.half_ping {
                    return true;
                }
            }
        }
        self.half_ping &= self.buffer.is_empty();
        false
    }

    fn take_head(&mut self) -> Result<Option<(Head, usize)>, Malformed> {
        let end = HeadEnd::find(&self.buffer, self.searched);
        if end.map_or(self.buffer.len(), |end| end.body) > MAX_MESSAGE_SIZE {
            return Err(Head::salvage(&self.take(MAX_MESSAGE_SIZE), ParseError::TooLarge));
        }
        let Some(end) = end else {
            self.searched = self.buffer.len().saturating_sub("\n\r".len());
            return Ok(None);
        };
        (self.searched, self.head_size) = (0, end.body);
        let head = Head::index(self.take(end.body), end.lines);
        match head.content_length() {
            Ok(Some(length)) if length <= MAX_MESSAGE_SIZE - end.body => Ok(Some((head, length))),
            Ok(Some(_)) => Err(head.refuse(ParseError::TooLarge)),
            Ok(None) => Err(head.refuse(ParseError::Missing(CONTENT_LENGTH))),
            Err(error) => Err(head.refuse(error)),
        }
    }

    /// Copies, so that a message that is kept does not keep the stream's buffer, and frees the
    /// buffer once it is empty, so that an idle connection holds none.
    fn take(&mut self, length: usize) -> Bytes {
        let taken = Bytes::copy_from_slice(&self.buffer[..length]);
        self.buffer.advance(length);
        if self.buffer.is_empty() {
            self.buffer = BytesMut::new();
        }
        taken
    }
}
