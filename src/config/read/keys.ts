import { PUBLIC_KEYS_WARNING, UnreadableFile, type FileContent, type Folder } from './files.js';
import { LIMITS } from '../limits.js';
import type { Cursor } from './problems.js';
import { decodeText } from './source.js';
import { quote } from '../values/text.js';
import { BadValue, readHex } from '../values/readers.js';

/** Fetches the keys of one configuration, from the document itself or from files. */
export class KeyReader {
  /** Whether the document itself holds a key. */
  sawInlineKey = false;
  private readonly files = new Map<string, FileContent>();

  constructor(readonly folder: Folder) {}

  /** The key given as `name` or as `name`_file, if either is present and good. */
  read(
    name: string,
    inline: Buffer | undefined,
    file: string | undefined,
    octets: number,
    holder: Cursor,
  ): Buffer | undefined {
    if (inline) this.sawInlineKey = true;
    if (file === undefined) return inline;
    const cursor = holder.at(`${name}_file`);
    if (inline) cursor.error(`both ${name} and ${name}_file are given`, 'Keep one of the two.');
    const bytes = this.readFile(file, cursor);
    if (!bytes) return undefined;
    // Printable text of the raw length is more likely half a hex key than random octets.
    if (bytes.length === octets && !/^[\s0-9a-f]*$/i.test(bytes.toString('latin1'))) return bytes;
    try {
      return readHex(decodeText(bytes), octets);
    } catch (error) {
      if (!(error instanceof BadValue)) throw error;
      cursor.error(
        `${quote(file, 200)} holds neither ${2 * octets} hex digits nor ${octets} raw octets`,
        `Put only the ${name} in it; "openssl rand -hex ${octets}" makes a new one.`,
      );
      return undefined;
    }
  }

  /** The whole content of a key file. */
  readFile(file: string, cursor: Cursor): Buffer | undefined {
    const path = this.folder.pathOf(file);
    let content = this.files.get(path);
    if (content) return content.bytes;
    try {
      content = this.folder.read(path, LIMITS.keyFileOctets);
    } catch (error) {
      if (!(error instanceof UnreadableFile)) throw error;
      cursor.error(
        `cannot read ${quote(path, 200)}: ${error.message}`,
        error.remedy ??
          "Name a key file that this user can read. A relative path starts at the configuration's folder.",
      );
      return undefined;
    }
    this.files.set(path, content);
    if (content.isPublic) cursor.warn(`${quote(path, 200)} ${PUBLIC_KEYS_WARNING}`);
    return content.bytes;
  }
}
