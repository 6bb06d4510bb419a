// The only "files" that a Service can name: the entries of one Secret in its own namespace. Pure.

import type { V1Secret } from '@kubernetes/client-node';
import { type Folder, formatSize, UnreadableFile } from '../../config/read/files.js';
import { NAME } from '../names.js';

export function secretAsFolder(namespace: string | undefined, secret?: V1Secret): Folder {
  const entries = new Map(Object.entries(secret?.data ?? {}));
  const unreadable = (cause: string): UnreadableFile =>
    Object.assign(new UnreadableFile(cause), {
      remedy: `A file's name is an entry of this Secret: kubectl -n ${namespace} create secret generic ${NAME} --from-file=FILE`,
    });
  return {
    pathOf: (name) => name,
    read(name, maxOctets) {
      const encoded = entries.get(name);
      if (!secret) throw unreadable(`the namespace has no Secret named ${NAME}`);
      if (encoded === undefined) throw unreadable(`the Secret ${NAME} has no such entry`);
      const bytes = Buffer.from(encoded, 'base64');
      if (bytes.length > maxOctets)
        throw unreadable(`it is larger than the limit of ${formatSize(maxOctets)}`);
      return { bytes, isPublic: false };
    },
  };
}
