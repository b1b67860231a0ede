import { Post } from './post.js';

export default { entities: [Post] };
