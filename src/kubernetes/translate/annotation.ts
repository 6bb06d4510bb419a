// The annotation in which a Service gives further fields of conf.json, and the bounds of what it may give. Pure.

import type { V1Service } from '@kubernetes/client-node';
import type { Service } from '../../config/model.js';
import { isObject } from '../../config/read/fields.js';
import { type JsonDocument, parseJson } from '../../config/read/json.js';
import { Cursor, fail, type Findings } from '../../config/read/problems.js';
import { Source } from '../../config/read/source.js';
import { ANNOTATIONS, NAME } from '../names.js';

/** The fields that would reach beyond the Service's own addresses and pods, each with what to do instead. */
const RESERVED: Readonly<Record<string, string>> = {
  name: 'The name is that of the Service.',
  listen: `Use spec.ports, and the annotation ${ANNOTATIONS.addresses}.`,
  protocols: 'Use the protocol and appProtocol of spec.ports.',
  servers: 'The servers are the pods of spec.selector.',
  allow: 'Use spec.loadBalancerSourceRanges.',
  routes: 'Pods are in no groups. Make a Service for each group.',
};
/** These two are the node's own, which all Services share. */
const RESERVED_IN_TUNNEL = ['port', 'source'];
/** All Services share the time that the agent has for probes. */
const SHORTEST_INTERVAL_MS = 500;

export interface Settings extends Pick<JsonDocument, 'locate'> {
  readonly fields: Readonly<Record<string, unknown>>;
}

/** `config.PORT` takes the place of `config` for that port. Throws ConfigError for text that is no JSON object. */
export function settingsOf({ metadata }: V1Service, port: number, findings: Findings): Settings {
  const annotations = metadata?.annotations ?? {};
  const key = [`${ANNOTATIONS.config}.${port}`, ANNOTATIONS.config].find((each) => each in annotations);
  if (!key) return { fields: {}, locate: () => ({ file: `port ${port}` }) };

  const { value, locate } = parseJson(
    new Source(key, annotations[key].trim() ? annotations[key] : '{}'),
    findings,
  );
  if (!isObject(value))
    fail({ file: key }, 'this is not a JSON object', 'Write it as in {"slow_start": "30s"}.');
  const top = Cursor.top(findings, locate);
  const refuse = (cursor: Cursor, remedy: string): void => cursor.error('a Service cannot set this', remedy);
  for (const [field, remedy] of Object.entries(RESERVED)) if (field in value) refuse(top.at(field), remedy);
  for (const field of RESERVED_IN_TUNNEL)
    if (isObject(value.tunnel) && field in value.tunnel) refuse(top.at('tunnel', field), 'Remove it.');
  return { fields: value, locate };
}

/** A misspelt name would leave the Service without its rules, and say nothing. */
export function checkAnnotationNames(
  { metadata }: V1Service,
  ports: readonly number[],
  findings: Findings,
): void {
  const known = [...Object.values(ANNOTATIONS), ...ports.map((port) => `${ANNOTATIONS.config}.${port}`)];
  for (const key of Object.keys(metadata?.annotations ?? {})) {
    if (!key.startsWith(`${NAME}/`) || known.includes(key)) continue;
    const remedy = `Use ${ANNOTATIONS.config}, ${ANNOTATIONS.config}.PORT for one of its ports, or ${ANNOTATIONS.addresses}.`;
    findings.error({ file: key }, 'unknown annotation', remedy);
  }
}

/** On the model, as conf.json has many ways to write one value. */
export function checkConfinement({ forward, health }: Service, cursor: Cursor): void {
  if (forward !== 'nat' && forward !== 'join')
    cursor.at('forward').error(`${forward} needs a set-up that pods do not have`, 'Use nat or join.');
  if (health && health.intervalMs < SHORTEST_INTERVAL_MS)
    cursor
      .at('health', 'interval')
      .error('a Service cannot probe so often', `Give ${SHORTEST_INTERVAL_MS}ms or more.`);
}
