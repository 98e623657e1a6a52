//! Reading a form's body in bounded memory.
//!
//! `multer` takes in all that its stream has ready, and has no limit for the headers of a field. So it is given
//! the start of the body first, in which it must find the file, and only then the rest, a frame at a time.

use bytes::{Bytes, BytesMut};
use futures::{FutureExt, Stream, StreamExt, TryStreamExt};
use multer::{Field, Multipart};
use s3s::{S3Error, S3Result, s3_error};
use tokio::sync::oneshot;

use super::Fields;
use crate::body::Frames;

/// Bytes of a body before its file begins.
pub const MAX_FIELDS_LEN: usize = 64 << 10;
const MAX_FIELDS: usize = 1000;
const FILE_FIELD: &str = "file";

pub struct Form<'a> {
    /// Those before the file. S3 ignores any after it.
    pub fields: Fields,
    /// They end in an error unless the form's boundary follows them.
    pub file: Frames<'a>,
}

impl<'a> Form<'a> {
    pub async fn read(content_type: &str, body: &'a mut Frames<'static>) -> S3Result<Self> {
        let boundary = multer::parse_boundary(content_type).map_err(translate)?;
        let mut start = BytesMut::new();
        while start.len() <= MAX_FIELDS_LEN
            && let Some(frame) = body.try_next().await?
        {
            start.extend_from_slice(&frame);
        }
        let excess = start.split_off(start.len().min(MAX_FIELDS_LEN)).freeze();
        let is_whole = excess.is_empty();
        let (release_rest, released) = oneshot::channel();
        let mut multipart = Multipart::new(held_back(start.freeze(), released, excess, body), boundary);

        let (fields, file) = match read_fields(&mut multipart).now_or_never() {
            Some(outcome) => outcome?,
            None if is_whole => {
                return Err(s3_error!(MalformedPOSTRequest, "the body is not whole multipart/form-data"));
            }
            None => {
                let why = format!("the fields before the file may take {MAX_FIELDS_LEN} bytes");
                return Err(s3_error!(MaxPostPreDataLengthExceededError, "{why}"));
            }
        };
        let _ = release_rest.send(());
        Ok(Self { fields, file: file.map_err(translate).boxed() })
    }
}

fn held_back<'a>(
    start: Bytes,
    released: oneshot::Receiver<()>,
    excess: Bytes,
    rest: &'a mut Frames<'static>,
) -> impl Stream<Item = S3Result<Bytes>> + Send + 'a {
    async_stream::try_stream! {
        yield start;
        let _ = released.await;
        yield excess;
        while let Some(frame) = rest.try_next().await? {
            yield frame;
            tokio::task::yield_now().await;
        }
    }
}

async fn read_fields<'a>(multipart: &mut Multipart<'a>) -> S3Result<(Fields, Field<'a>)> {
    let mut fields = Fields::default();
    for _ in 0..=MAX_FIELDS {
        let field = multipart.next_field().await.map_err(translate)?;
        let field = field.ok_or_else(|| s3_error!(InvalidArgument, "the form has no field named {FILE_FIELD}"))?;
        let name = field.name().unwrap_or_default().to_ascii_lowercase();
        if name == FILE_FIELD {
            fields.fill_in_file_name(field.file_name().unwrap_or_default());
            return Ok((fields, field));
        }
        let value = String::from_utf8(field.bytes().await.map_err(translate)?.into());
        fields
            .insert(name.clone(), value.map_err(|_| s3_error!(InvalidArgument, "the field {name:?} is not UTF-8"))?)?;
    }
    Err(s3_error!(MaxPostPreDataLengthExceededError, "a form may have {MAX_FIELDS} fields before its file"))
}

fn translate(error: multer::Error) -> S3Error {
    match error {
        multer::Error::StreamReadFailed(cause) => match cause.downcast::<S3Error>() {
            Ok(error) => *error,
            Err(cause) => match cause.downcast::<multer::Error>() {
                Ok(error) => translate(*error),
                Err(cause) => s3_error!(IncompleteBody, "the body broke off: {cause}"),
            },
        },
        error => s3_error!(MalformedPOSTRequest, "the body is not well-formed multipart/form-data: {error}"),
    }
}
