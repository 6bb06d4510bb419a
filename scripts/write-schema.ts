// Writes schema/conf.schema.json from the zod schema. Run it with `npm run schema`.

import { writeFileSync } from 'node:fs';
import { toJsonSchema } from '../src/config/read/fields.js';
import { confJson } from '../src/config/schema.js';

const target = new URL('../schema/conf.schema.json', import.meta.url);
writeFileSync(target, `${JSON.stringify(toJsonSchema(confJson), null, 2)}\n`);
