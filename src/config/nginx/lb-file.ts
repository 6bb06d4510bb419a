// The JSON file that quic_lb_conf_file names, in its 2020 and 2022 forms.

import { existsSync } from 'node:fs';
import { basename, dirname, isAbsolute, join } from 'node:path';
import type * as z from 'zod';
import { choice, field, flag, integer, list, object, validate } from '../read/fields.js';
import { PUBLIC_KEYS_WARNING } from '../read/files.js';
import { parseJson } from '../read/json.js';
import { LIMITS } from '../limits.js';
import { ConfigError, Cursor, type Findings, type Place } from '../read/problems.js';
import { ROUTE_MODES } from '../schema.js';
import { readSource } from '../read/source.js';
import { quote } from '../values/text.js';
import { BadValue, kindOf } from '../values/readers.js';
import type { Includes } from './includes.js';

const secret = field({ type: 'string' }, (value) => {
  if (typeof value === 'string') return value;
  throw new BadValue(`expected text, found ${kindOf(value)}`, 'Write it in double quotes.');
});

const entry = object({
  conf_id: integer(0, 2),
  route_mode: choice(ROUTE_MODES),
  sid_len: integer(1, 20).optional(),
  use_hex: flag.optional(),
  route_ctx: object({
    sid_len: integer(1, 20),
    nonce_len: integer(0, 18).optional(),
    enc_key: secret.optional(),
    use_hex: flag.optional(),
  }).optional(),
  retry_service_ctx: object({
    retry_method: choice(['shared_state', 'no_state']),
    retry_mode: choice(['active', 'inactive']),
    retry_token_key: secret.optional(),
    retry_token_enc_info: list(
      object({
        retry_key_seq: integer(0, 255),
        retry_token_key: secret,
        retry_token_iv_material: secret,
        retry_token_life_time: integer(1, 2 ** 31 - 1).optional(),
      }),
      1,
      LIMITS.tokenKeys,
    ).optional(),
  }).optional(),
});

const entries = list(entry, 1, 3);

export type LbEntry = z.output<typeof entry> & { readonly cursor: Cursor };

/** The well-formed entries of the file, or undefined if there are none to go on with. */
export function readLbFile(
  name: string,
  place: Place,
  mainFile: string,
  includes: Includes,
  findings: Findings,
): LbEntry[] | undefined {
  const path = findFile(name, mainFile);
  if (path !== name)
    findings.warn(place, `the file is not in the working directory; ${quote(path, 200)} is used.`);
  const sibling = join(dirname(mainFile), basename(name));
  const remedy = existsSync(sibling)
    ? `Did you mean ${quote(sibling, 200)}? As in nginx-quic-lb, a relative path starts at the working directory.`
    : 'Correct the path, or run in the folder from which nginx was started.';
  const content = includes.read(path, place, remedy);
  if (!content) return undefined;

  let document;
  try {
    document = parseJson(readSource(path, content.bytes), findings);
  } catch (error) {
    if (!(error instanceof ConfigError)) throw error;
    for (const problem of error.problems) findings.error(problem, problem.cause, problem.remedy);
    return undefined;
  }
  const top = Cursor.top(findings, document.locate);
  const parsed = validate(entries, document.value, top, { tolerateStrayKeys: true });
  if (!top.isSound) return undefined;
  if (
    content.isPublic &&
    parsed.some((each) => each.route_ctx?.enc_key ?? each.retry_service_ctx?.retry_token_enc_info)
  ) {
    findings.warn({ file: path }, `this file ${PUBLIC_KEYS_WARNING}`);
  }
  return parsed.map((each, index) => ({ ...each, cursor: top.at(index) }));
}

/**
 * The original looks only in its working directory. A service manager starts us elsewhere, so the
 * folders from which nginx is usually started come next: that of nginx.conf, and the two above it.
 */
function findFile(name: string, mainFile: string): string {
  if (isAbsolute(name)) return name;
  const nearby = ['.', '..', '../..'].map((up) => join(dirname(mainFile), up, name));
  return [name, ...nearby].find((path) => existsSync(path)) ?? name;
}

/** A key written as text, in hex. Spaces count, unless the length is right only without them. */
export function textKeyAsHex(text: string, octets: number, cursor: Cursor, hint = ''): string | undefined {
  const fitting = [text, text.trim()].find((each) => Buffer.byteLength(each) === octets);
  if (fitting !== undefined) return Buffer.from(fitting).toString('hex');
  cursor.error(
    `this has ${Buffer.byteLength(text)} octets, not ${octets}`,
    `Write ${octets} ASCII characters${hint}.`,
  );
  return undefined;
}
