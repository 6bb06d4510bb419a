import { statSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import { UsageError } from '../errors.js';
import { buildConfig, type BuildOptions } from './build.js';
import { isObject } from './read/fields.js';
import {
  folderAt,
  PUBLIC_KEYS_WARNING,
  readBounded,
  UnreadableFile,
  type FileContent,
} from './read/files.js';
import { parseJson } from './read/json.js';
import { KeyReader } from './read/keys.js';
import { LIMITS } from './limits.js';
import type { Config } from './model.js';
import { Cursor, fail, Findings, formatPath } from './read/problems.js';
import { readSource, Source } from './read/source.js';

const DEFAULT_CONFIG_PATHS = ['./conf.json', '/etc/quiclb-xdp/conf.json'];

export interface ParsedConfig {
  readonly config: Config;
  /** Each is one line that starts with a file and position. */
  readonly warnings: string[];
}

export interface LoadedConfig extends ParsedConfig {
  /** Absolute. */
  readonly path: string;
}

/** Reads a conf.json or an nginx-quic-lb nginx.conf, whichever the content is. Throws ConfigError. */
export async function loadConfig(
  path: string = findDefaultConfig(),
  options?: BuildOptions,
): Promise<LoadedConfig> {
  const { bytes, isPublic } = readConfigFile(path);
  const source = readSource(path, bytes);
  if (looksLikeJson(source.text)) return { ...readConfJson(source, isPublic, options), path: resolve(path) };
  if (looksLikeYaml(source)) {
    const remedy = 'Write it as JSON, which may have comments here. "quiclb-xdp init" writes a starter.';
    fail({ file: path }, 'this looks like YAML, which is not read', remedy);
  }
  const { readNginxConf } = await import('./nginx/index.js');
  const findings = new Findings();
  return { config: await readNginxConf(source, findings), warnings: findings.warnings, path: resolve(path) };
}

/** Reads the text of a conf.json. `origin` names it in messages, and key files are relative to it. */
export function parseConfig(text: string, origin = 'conf.json'): ParsedConfig {
  return readConfJson(new Source(origin, text), false);
}

/** Reads a conf.json that a program has made, and so may have no services or servers. `origin` names it in messages. */
export function configFrom(document: object, origin: string): Config {
  const findings = new Findings();
  const top = Cursor.top(findings, (path) => ({ file: origin, field: formatPath(path) }));
  const config = buildConfig(document, new KeyReader(folderAt('.')), top, { isSparse: true });
  findings.throwIfFailed();
  return config;
}

/** Judges by the first line that is not a # comment. No nginx directive starts as JSON does. */
function looksLikeJson(text: string): boolean {
  const first = /^[ \t]*([^\s#])/m.exec(text.trimStart())?.[1];
  return first === undefined || '{["/`'.includes(first);
}

/** No nginx directive has a colon after its name. */
function looksLikeYaml({ file, text }: Source): boolean {
  const firstLine = /^[ \t]*([^\s#].*)/m.exec(text)?.[1] ?? '';
  return /\.ya?ml$/i.test(file) || /^(---|%YAML|- |[\w$-]+:(\s|$))/.test(firstLine);
}

function findDefaultConfig(): string {
  const found = DEFAULT_CONFIG_PATHS.find(mayExist);
  if (found) return found;
  throw new UsageError(
    `there is no ${DEFAULT_CONFIG_PATHS.join(' and no ')}`,
    'Name a file with -c, or run "quiclb-xdp init" to write one.',
  );
}

/** Behind a folder that this user cannot enter, there may well be a file. */
function mayExist(path: string): boolean {
  try {
    return statSync(path) !== undefined;
  } catch (error) {
    return (error as NodeJS.ErrnoException).code === 'EACCES';
  }
}

function readConfigFile(path: string): FileContent {
  try {
    return readBounded(path, LIMITS.fileOctets);
  } catch (error) {
    if (!(error instanceof UnreadableFile)) throw error;
    const remedy =
      'Name a conf.json or nginx.conf that this user can read; "quiclb-xdp init" writes a starter.';
    return fail({ file: path }, `cannot read the file: ${error.message}`, error.remedy ?? remedy);
  }
}

function readConfJson(source: Source, isPublic: boolean, options?: BuildOptions): ParsedConfig {
  const findings = new Findings();
  const { value, locate } = parseJson(source, findings);
  if (Array.isArray(value) && value.some((entry) => isObject(entry) && 'conf_id' in entry)) {
    fail(
      { file: source.file },
      "this is nginx-quic-lb's quic_lb_conf_file, which names no servers",
      'Pass the nginx.conf whose quic_lb_conf_file directive names this file, such as conf/quic_lb.conf.',
    );
  }
  const keys = new KeyReader(folderAt(dirname(source.file)));
  const config = buildConfig(value, keys, Cursor.top(findings, locate), options);
  findings.throwIfFailed();
  if (isPublic && keys.sawInlineKey) findings.warn({ file: source.file }, `this file ${PUBLIC_KEYS_WARNING}`);
  return { config, warnings: findings.warnings };
}
